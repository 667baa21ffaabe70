// Stands in for NVIDIA's driver, with the declarations of its own header. Given machine code, it
// runs the twin that was registered for those very bytes. It refuses what a driver would refuse.
//
// $STAND_IN_DEVICES lists the compute capability of each device. All work is done at once.
#include <cuda.h>
#include <dlfcn.h>
#include <elf.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <list>
#include <mutex>
#include <sstream>
#include <string>
#include <vector>

#include "threads.h"

struct CUctx_st {
  int ordinal, capability, multiprocessors, shared_per_multiprocessor;
  int reserved_per_block() const { return capability >= 80 ? 1024 : 0; }
  int shared_per_block() const { return shared_per_multiprocessor - reserved_per_block(); }
};

struct CUstream_st {
  CUcontext context;
};

// A module has one function, and is its own handle for that. One of XLA's has no twin.
struct CUfunc_st {
  CUcontext context;
  void (*run_thread)(const void*);
  bool is_ours;
  const char* image;
  int most_shared_bytes = 48 << 10;
};

extern "C" {
// The tests read and set these.
long stand_in_launches, stand_in_foreign_launches, stand_in_waits;
CUstream stand_in_last_stream;
int stand_in_last_device, stand_in_is_idle, stand_in_version = 13000;
}

namespace {

struct Twin {
  std::string image;
  int capability;
  void (*run_thread)(const void*);
};

std::recursive_mutex lock;
std::list<Twin>& twins = *new std::list<Twin>;
thread_local std::vector<CUcontext> contexts = {nullptr};

std::vector<CUctx_st>& devices() {
  static auto& found = *[] {
    auto* listed = new std::vector<CUctx_st>;
    std::istringstream words(getenv("STAND_IN_DEVICES") ? getenv("STAND_IN_DEVICES") : "90");
    // These are the figures of a T4, an A100, an H100 and an RTX 5090.
    for (int capability; words >> capability;) {
      const int kind = (capability >= 80) + (capability >= 90) + (capability >= 120);
      const int multiprocessors[] = {40, 108, 132, 170}, kilobytes[] = {64, 164, 228, 100};
      listed->push_back({int(listed->size()), capability, multiprocessors[kind], kilobytes[kind] << 10});
    }
    return listed;
  }();
  return found;
}

template <class T, class U>
CUresult give(T* place, U value) {
  *place = (T)value;
  return CUDA_SUCCESS;
}

bool is_usable(CUstream stream) { return contexts.back() && (!stream || stream->context == contexts.back()); }

int resident_blocks(CUcontext device, int threads, size_t shared_bytes) {
  const size_t taken = (shared_bytes + 255) / 256 * 256 + device->reserved_per_block();
  return std::min<size_t>(device->shared_per_multiprocessor / std::max<size_t>(taken, 1), 1024 / threads);
}

CUresult launch_foreign() {
  if (!stand_in_foreign_launches++) {
    fputs("The stand-in driver cannot run XLA's own kernels. Whatever they compute is wrong.\n", stderr);
  }
  return CUDA_SUCCESS;
}

CUresult launch(CUfunction function, CUstream stream, Grid grid, void** arguments) {
  const std::lock_guard held(lock);
  if (!function->is_ours) return launch_foreign();
  const CUcontext device = contexts.back();
  if (!is_usable(stream)) return CUDA_ERROR_INVALID_CONTEXT;
  if (function->context != device) return CUDA_ERROR_INVALID_HANDLE;
  const bool is_too_large = grid.blocks >= 1u << 31 || grid.threads > 1024;
  if (!grid.blocks || is_too_large || int(grid.shared_bytes) > function->most_shared_bytes) {
    return CUDA_ERROR_INVALID_VALUE;
  }
  const unsigned room = resident_blocks(device, grid.threads, grid.shared_bytes) * device->multiprocessors;
  if (grid.together && grid.blocks > room) return CUDA_ERROR_COOPERATIVE_LAUNCH_TOO_LARGE;
  ++stand_in_launches, stand_in_last_stream = stream, stand_in_last_device = device->ordinal;
  if (stand_in_is_idle) return CUDA_SUCCESS;
  grid.run_thread = function->run_thread, grid.argument = arguments[0];
  return run_grid(grid) ? CUDA_SUCCESS : CUDA_ERROR_LAUNCH_TIMEOUT;
}

bool begins_with(const void* image, const std::string& known) {
  // This stops at the first difference, and so never reads past a shorter image.
  return std::mismatch(known.begin(), known.end(), (const char*)image).first == known.end();
}

}  // namespace

extern "C" {

void stand_in_register(const char* image, size_t size, int capability, void (*run_thread)(const void*)) {
  const std::lock_guard held(lock);
  twins.push_front({{image, size}, capability, run_thread});
}

// Devices and contexts.

CUresult cuInit(unsigned) { return CUDA_SUCCESS; }
CUresult cuDriverGetVersion(int* version) { return give(version, stand_in_version); }
CUresult cuDeviceGetCount(int* count) { return give(count, devices().size()); }

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  return size_t(ordinal) < devices().size() ? give(device, ordinal) : CUDA_ERROR_INVALID_DEVICE;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute which, CUdevice ordinal) {
  const CUctx_st& device = devices().at(ordinal);
  switch (which) {
    case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT:
      return give(value, device.multiprocessors);
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR:
      return give(value, device.capability / 10);
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR:
      return give(value, device.capability % 10);
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN:
      return give(value, device.shared_per_block());
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_MULTIPROCESSOR:
      return give(value, device.shared_per_multiprocessor);
    case CU_DEVICE_ATTRIBUTE_RESERVED_SHARED_MEMORY_PER_BLOCK:
      return give(value, device.reserved_per_block());
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK:
      return give(value, 48 << 10);
    case CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_MULTIPROCESSOR:
      return give(value, 2048);
    case CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_BLOCK:
    case CU_DEVICE_ATTRIBUTE_MAX_BLOCK_DIM_X:
      return give(value, 1024);
    case CU_DEVICE_ATTRIBUTE_MAX_REGISTERS_PER_BLOCK:
    case CU_DEVICE_ATTRIBUTE_MAX_REGISTERS_PER_MULTIPROCESSOR:
      return give(value, 65536);
    case CU_DEVICE_ATTRIBUTE_COOPERATIVE_LAUNCH:
    case CU_DEVICE_ATTRIBUTE_VIRTUAL_MEMORY_MANAGEMENT_SUPPORTED:
      return give(value, 1);
    case CU_DEVICE_ATTRIBUTE_WARP_SIZE:
      return give(value, 32);
    case CU_DEVICE_ATTRIBUTE_MAX_GRID_DIM_X:
      return give(value, 2147483647);
    case CU_DEVICE_ATTRIBUTE_MAX_GRID_DIM_Y:
    case CU_DEVICE_ATTRIBUTE_MAX_GRID_DIM_Z:
      return give(value, 65535);
    case CU_DEVICE_ATTRIBUTE_CLOCK_RATE:
      return give(value, 1980000);
    case CU_DEVICE_ATTRIBUTE_MEMORY_CLOCK_RATE:
      return give(value, 2619000);
    case CU_DEVICE_ATTRIBUTE_GLOBAL_MEMORY_BUS_WIDTH:
      return give(value, 5120);
    case CU_DEVICE_ATTRIBUTE_L2_CACHE_SIZE:
      return give(value, 50 << 20);
    default:
      return give(value, 0);
  }
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) { return give(context, &devices().at(device)); }
CUresult cuCtxGetCurrent(CUcontext* context) { return give(context, contexts.back()); }
CUresult cuCtxSetCurrent(CUcontext context) { return give(&contexts.back(), context); }
CUresult cuCtxPushCurrent(CUcontext context) { return contexts.push_back(context), CUDA_SUCCESS; }

CUresult cuCtxPopCurrent(CUcontext* context) {
  if (contexts.size() < 2) return CUDA_ERROR_INVALID_CONTEXT;
  *context = contexts.back();
  return contexts.pop_back(), CUDA_SUCCESS;
}

CUresult cuCtxGetDevice(CUdevice* device) {
  return contexts.back() ? give(device, contexts.back()->ordinal) : CUDA_ERROR_INVALID_CONTEXT;
}

CUresult cuStreamCreate(CUstream* stream, unsigned) {
  return contexts.back() ? give(stream, new CUstream_st{contexts.back()}) : CUDA_ERROR_INVALID_CONTEXT;
}

CUresult cuStreamGetCtx(CUstream stream, CUcontext* context) {
  return give(context, stream ? stream->context : contexts.back());
}

CUresult cuGetErrorName(CUresult status, const char** text) {
  thread_local char name[32];
  snprintf(name, sizeof name, "CUDA error %d", status);
  return give(text, name);
}

// NVRTC asks this for the driver's cache of compiled code.
CUresult cuGetExportTable(const void**, const CUuuid*) { return CUDA_ERROR_NOT_SUPPORTED; }

// Kernels.

CUresult cuModuleLoadData(CUmodule* module, const void* image) {
  const std::lock_guard held(lock);
  if (!contexts.back()) return CUDA_ERROR_INVALID_CONTEXT;
  for (const Twin& twin : twins) {
    if (!begins_with(image, twin.image)) continue;
    if (twin.capability != contexts.back()->capability) return CUDA_ERROR_NO_BINARY_FOR_GPU;
    return give(module, new CUfunc_st{contexts.back(), twin.run_thread, true});
  }
  return give(module, new CUfunc_st{contexts.back(), nullptr, false, (const char*)image});
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  const bool is_there = ((CUfunction)module)->is_ours == !strcmp(name, "quatjax");
  return is_there ? give(function, module) : CUDA_ERROR_NOT_FOUND;
}

CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute which, int value) {
  if (!function->is_ours) return CUDA_SUCCESS;
  const bool is_known = which == CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
  if (!is_known || value > function->context->shared_per_block()) return CUDA_ERROR_INVALID_VALUE;
  return give(&function->most_shared_bytes, value);
}

CUresult cuOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, CUfunction, int threads, size_t shared_bytes) {
  return contexts.back() ? give(blocks, resident_blocks(contexts.back(), threads, shared_bytes))
                         : CUDA_ERROR_INVALID_CONTEXT;
}

CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned, unsigned, unsigned threads, unsigned, unsigned,
                        unsigned shared_bytes, CUstream stream, void** arguments, void**) {
  return launch(function, stream, {nullptr, nullptr, blocks, threads, shared_bytes, false}, arguments);
}

CUresult cuLaunchCooperativeKernel(CUfunction function, unsigned blocks, unsigned, unsigned, unsigned threads, unsigned,
                                   unsigned, unsigned shared_bytes, CUstream stream, void** arguments) {
  return launch(function, stream, {nullptr, nullptr, blocks, threads, shared_bytes, true}, arguments);
}

// Memory. It is the host's own, and NaN when it is fresh.

CUresult cuMemAlloc(CUdeviceptr* address, size_t size) {
  if (posix_memalign((void**)address, 256, size)) return CUDA_ERROR_OUT_OF_MEMORY;
  return memset((void*)*address, 255, std::min<size_t>(size, 1 << 26)), CUDA_SUCCESS;
}

CUresult cuMemFree(CUdeviceptr address) { return free((void*)address), CUDA_SUCCESS; }

CUresult cuMemsetD32Async(CUdeviceptr to, unsigned value, size_t count, CUstream stream) {
  if (!is_usable(stream)) return CUDA_ERROR_INVALID_CONTEXT;
  return std::fill_n((unsigned*)to, count, value), CUDA_SUCCESS;
}

CUresult cuMemcpyHtoD(CUdeviceptr to, const void* from, size_t size) {
  return ++stand_in_waits, memcpy((void*)to, from, size), CUDA_SUCCESS;
}

CUresult cuMemcpyDtoH(void* to, CUdeviceptr from, size_t size) {
  return ++stand_in_waits, memcpy(to, (void*)from, size), CUDA_SUCCESS;
}

#include "for_xla.h"
}
