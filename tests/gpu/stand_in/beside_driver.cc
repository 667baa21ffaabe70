// JAX's CUDA plugin also opens NVIDIA's management library, the CUDA runtime and cuDNN. It needs
// little of them, and this one file stands in for all three.
#include <cuda.h>

#include <cstdio>

constexpr int kSuccess = 0, kNotSupported = 3;

extern "C" {
int nvmlInit_v2() { return kSuccess; }
const char* nvmlErrorString(int) { return "a stand-in"; }
int nvmlSystemGetDriverVersion(char* text, unsigned size) { return snprintf(text, size, "580.0.0"), kSuccess; }
int nvmlDeviceGetHandleByPciBusId_v2(const char*, void**) { return kNotSupported; }

int cudaRuntimeGetVersion(int* version) { return *version = CUDA_VERSION, kSuccess; }
int cudaDriverGetVersion(int* version) { return cuDriverGetVersion(version); }
int cudaGetDeviceCount(int* count) { return cuDeviceGetCount(count); }
int cudaGetLastError() { return kSuccess; }
int cudaPeekAtLastError() { return kSuccess; }
const char* cudaGetErrorName(int) { return "a stand-in"; }
const char* cudaGetErrorString(int) { return "a stand-in"; }

// The plugin refuses a cuDNN that is older than the one it was built with. This is version 9.99.
int cudnnGetProperty(int which, int* value) { return *value = which == 0 ? 9 : which == 1 ? 99 : 0, kSuccess; }
unsigned long cudnnGetVersion() { return 99900; }
int cudnnCreate(void** handle) { return *handle = handle, kSuccess; }
int cudnnDestroy(void*) { return kSuccess; }
}
