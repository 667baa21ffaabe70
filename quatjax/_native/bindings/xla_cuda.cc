// The XLA handler for NVIDIA GPUs. It builds without CUDA, and finds the driver when it first runs.
//
// A custom call carries its kernel's machine code. So a program from JAX's persistent cache is
// complete in itself. _backends/jax/on_cuda.py makes these calls.
#include <dlfcn.h>

#include <map>
#include <mutex>
#include <stdexcept>
#include <string>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace quatjax {
namespace {

namespace ffi = xla::ffi;

// These are the values of CUdevice_attribute and CUfunction_attribute in cuda.h.
constexpr int kMajor = 75, kMinor = 76, kMostSharedBytesOfDevice = 97, kMostSharedBytesOfFunction = 8;
// XLA aligns every buffer at least so, and the kernels are compiled to rely on it.
constexpr int kAlignment = 16;

void* driver_function(const char* name) {
  static void* const driver = dlopen("libcuda.so.1", RTLD_NOW);
  void* const function = driver ? dlsym(driver, name) : nullptr;
  if (!function) throw std::runtime_error(std::string("there is no CUDA driver with ") + name);
  return function;
}

template <class... Arguments>
void call(const char* name, void* function, Arguments... arguments) {
  if (const int status = reinterpret_cast<int (*)(Arguments...)>(function)(arguments...)) {
    throw std::runtime_error(std::string(name) + " gave CUDA error " + std::to_string(status));
  }
}

// Each use looks its function up only once. The arguments must have the types that cuda.h declares.
#define QJ_CUDA(name, ...)                                 \
  do {                                                     \
    static void* const function_ = driver_function(#name); \
    call(#name, function_, __VA_ARGS__);                   \
  } while (false)

// `images` holds the machine code for each kind of device on this host, one after the other.
// `contents` has the compute capability and the size of each.
std::string image_for(int device, std::string_view images, ffi::Span<const int64_t> contents) {
  int major, minor;
  QJ_CUDA(cuDeviceGetAttribute, &major, kMajor, device);
  QJ_CUDA(cuDeviceGetAttribute, &minor, kMinor, device);
  for (size_t i = 0; i + 1 < contents.size(); i += 2) {
    if (contents[i] == 10 * major + minor) return std::string(images.substr(0, contents[i + 1]));
    images.remove_prefix(contents[i + 1]);
  }
  throw std::runtime_error("this program was compiled for another kind of GPU");
}

// The kernel in the current context, where it stays loaded.
void* loaded(void* context, std::string_view digest, std::string_view images, ffi::Span<const int64_t> contents) {
  struct Loaded {
    std::string image;
    void* function = nullptr;
  };
  static std::mutex lock;
  // It is never destroyed, since XLA's threads may still launch while the process exits.
  static auto& kernels = *new std::map<std::pair<void*, std::string>, Loaded>;
  const std::lock_guard<std::mutex> held(lock);
  Loaded& kernel = kernels[{context, std::string(digest)}];
  if (kernel.function) return kernel.function;
  void *module, *function;
  int device, most_shared_bytes;
  QJ_CUDA(cuCtxGetDevice, &device);
  kernel.image = image_for(device, images, contents);
  QJ_CUDA(cuModuleLoadData, &module, kernel.image.data());
  QJ_CUDA(cuModuleGetFunction, &function, module, "quatjax");
  QJ_CUDA(cuDeviceGetAttribute, &most_shared_bytes, kMostSharedBytesOfDevice, device);
  QJ_CUDA(cuFuncSetAttribute, function, kMostSharedBytesOfFunction, most_shared_bytes);
  return kernel.function = function;
}

// Makes the context of a stream the thread's current one, for as long as it lives.
struct InContextOf {
  explicit InContextOf(void* stream) {
    QJ_CUDA(cuStreamGetCtx, stream, &context);
    QJ_CUDA(cuCtxPushCurrent_v2, context);
  }
  ~InContextOf() try { QJ_CUDA(cuCtxPopCurrent_v2, &context); } catch (const std::exception&) {
    return;
  }
  void* context;
};

int64_t address_of(const ffi::AnyBuffer& buffer) {
  const int64_t address = reinterpret_cast<int64_t>(buffer.untyped_data());
  if (address % kAlignment) throw std::runtime_error("XLA has passed a buffer that is not aligned");
  return address;
}

// The kernel's one argument is the addresses of all buffers, followed by `numbers`. If `counters`
// is not 0, its blocks wait for each other, and count their arrivals at the start of the last buffer.
ffi::Error run(void* stream, ffi::RemainingArgs operands, ffi::RemainingRets results, std::string_view digest,
               std::string_view images, ffi::Span<const int64_t> contents, uint32_t blocks, uint32_t threads,
               uint32_t shared_bytes, uint32_t counters, ffi::Span<const int64_t> numbers) try {
  std::vector<int64_t> words;
  for (size_t i = 0; i < operands.size(); ++i) words.push_back(address_of(*operands.get<ffi::AnyBuffer>(i)));
  for (size_t i = 0; i < results.size(); ++i) words.push_back(address_of(**results.get<ffi::AnyBuffer>(i)));
  const int64_t last_buffer = words.back();
  words.insert(words.end(), numbers.begin(), numbers.end());

  const InContextOf current(stream);
  void *kernel = loaded(current.context, digest, images, contents), *argument = words.data();
  if (counters) {
    QJ_CUDA(cuMemsetD32Async, last_buffer, 0u, size_t(counters), stream);
    QJ_CUDA(cuLaunchCooperativeKernel, kernel, blocks, 1u, 1u, threads, 1u, 1u, shared_bytes, stream, &argument);
  } else {
    QJ_CUDA(cuLaunchKernel, kernel, blocks, 1u, 1u, threads, 1u, 1u, shared_bytes, stream, &argument,
            static_cast<void**>(nullptr));
  }
  return ffi::Error::Success();
} catch (const std::exception& error) {
  return ffi::Error::Internal(std::string("quatjax: ") + error.what());
}

}  // namespace
}  // namespace quatjax

XLA_FFI_DEFINE_HANDLER_SYMBOL(quatjax_xla_cuda_handler, quatjax::run,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::PlatformStream<void*>>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("digest")
                                  .Attr<std::string_view>("images")
                                  .Attr<xla::ffi::Span<const int64_t>>("contents")
                                  .Attr<uint32_t>("blocks")
                                  .Attr<uint32_t>("threads")
                                  .Attr<uint32_t>("shared_bytes")
                                  .Attr<uint32_t>("counters")
                                  .Attr<xla::ffi::Span<const int64_t>>("numbers"));
