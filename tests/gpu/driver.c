// Stands in for NVIDIA's libcuda, so that Triton's compiler, cache and launcher run without a
// device. It counts what it is given, and executes nothing.
#include <stdint.h>

long modules_loaded, kernels_launched;

enum { SUCCESS };
enum { THREADS_IN_A_WARP = 10, REGISTERS_IN_A_BLOCK = 12 };
enum { MOST_THREADS = 0, REGISTERS = 4 };
enum { MEMORY_TYPE = 2, DEVICE_POINTER = 3 };
static char handle;

static int give_handle(void** out) { return *out = &handle, SUCCESS; }
static int give(int* out, int value) { return *out = value, SUCCESS; }

int cuCtxGetCurrent(void** context) { return give_handle(context); }
int cuModuleGetFunction(void** function) { return give_handle(function); }
int cuModuleLoadData(void** module) { return ++modules_loaded, give_handle(module); }
int cuLaunchKernel(void) { return ++kernels_launched, SUCCESS; }
int cuLaunchKernelEx(void) { return cuLaunchKernel(); }
int cuCtxGetDevice(int* device) { return give(device, 0); }
int cuDeviceGet(int* device) { return give(device, 0); }
int cuDeviceGetCount(int* count) { return give(count, 1); }
int cuDriverGetVersion(int* version) { return give(version, 13000); }
int cuStreamIsCapturing(void* stream, int* status) { return give(status, 0); }
int cuGetErrorString(int code, const char** text) { return *text = "a stand-in", SUCCESS; }

// Any other limit gets the size of the shared memory, which is ample.
int cuDeviceGetAttribute(int* value, int which) {
  return give(value, which == THREADS_IN_A_WARP ? 32 : which == REGISTERS_IN_A_BLOCK ? 1 << 16 : 48 << 10);
}

int cuFuncGetAttribute(int* value, int which) {
  return give(value, which == MOST_THREADS ? 256 : which == REGISTERS ? 255 : 0);
}

// The host's memory passes for the device's.
int cuPointerGetAttribute(void* value, int which, uint64_t address) {
  if (which == DEVICE_POINTER) *(uint64_t*)value = address;
  return which == MEMORY_TYPE ? give(value, 2) : SUCCESS;
}

int cuPointerGetAttributes(unsigned count, int* which, void** values, uint64_t address) {
  while (count--) cuPointerGetAttribute(values[count], which[count], address);
  return SUCCESS;
}

// Triton links against these, and needs no answer from them.
static int succeed(void) { return SUCCESS; }
#define SUCCEEDS(name) int name(void) __attribute__((alias("succeed")))
SUCCEEDS(cuCtxGetLimit);
SUCCEEDS(cuCtxSetCurrent);
SUCCEEDS(cuCtxSetLimit);
SUCCEEDS(cuDevicePrimaryCtxRetain);
SUCCEEDS(cuFuncSetAttribute);
SUCCEEDS(cuFuncSetCacheConfig);
SUCCEEDS(cuInit);
SUCCEEDS(cuModuleUnload);
SUCCEEDS(cuOccupancyMaxActiveClusters);
SUCCEEDS(cuTensorMapEncodeIm2col);
SUCCEEDS(cuTensorMapEncodeTiled);
