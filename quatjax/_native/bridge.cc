// The one XLA handler, which unpacks a call for a kernel, and the test for SIMD support.
#include <exception>
#include <string>
#include <utility>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "call.h"
#include "xla/ffi/api/ffi.h"

namespace quatjax {
namespace {

namespace ffi = xla::ffi;
using Integers = ffi::Span<const int64_t>;

constexpr std::pair<std::string_view, void (*)(const Call&)> kKernels[] = {
    {"fit_points", fit_points},   {"transform_points", transform_points},
    {"eigensystem", eigensystem}, {"nearest_rotation", nearest_rotation},
    {"frame_sums", frame_sums},   {"pairwise_rmsd", pairwise_rmsd},
};

// Faulting in a fresh result page by page takes longer than computing it.
void ask_for_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHugePage = 1 << 21;
  const uintptr_t address = reinterpret_cast<uintptr_t>(data);
  const uintptr_t begin = (address + kHugePage - 1) & -kHugePage;
  const uintptr_t end = (address + bytes) & -kHugePage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

// `layout` holds, for each operand, its byte offset (-1 if left out) and its batch strides.
ffi::Error run(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets rets,
               std::string_view kernel, bool float64, Integers batch, Integers layout,
               Integers options, Integers wanted) try {
  Call call;
  call.float64 = float64;
  call.items = 1;
  for (int64_t size : batch) call.items *= size, call.last_axis = size;
  call.options.assign(options.begin(), options.end());
  call.threads = {pool.num_threads(), [&](auto task) { pool.Schedule(std::move(task)); }};

  size_t next = 0;
  for (const int64_t* entry = layout.begin(); entry < layout.end(); entry += 1 + batch.size()) {
    if (*entry < 0) {
      call.operands.emplace_back();
      continue;
    }
    auto buffer = args.get<ffi::AnyBuffer>(next++);
    if (!buffer.has_value()) return buffer.error();
    call.operands.emplace_back(static_cast<const char*>(buffer->untyped_data()) + *entry,
                               batch.begin(), entry + 1, batch.size());
  }
  next = 0;
  for (int64_t is_wanted : wanted) {
    call.results.push_back(nullptr);
    if (!is_wanted) continue;
    auto buffer = rets.get<ffi::AnyBuffer>(next++);
    if (!buffer.has_value()) return buffer.error();
    call.results.back() = (*buffer)->untyped_data();
    ask_for_huge_pages(call.results.back(), (*buffer)->size_bytes());
  }

  for (const auto& [name, function] : kKernels) {
    if (name != kernel) continue;
    function(call);
    return ffi::Error::Success();
  }
  return ffi::Error::InvalidArgument("quatjax has no kernel named " + std::string(kernel));
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "quatjax ran out of memory");
}

}  // namespace
}  // namespace quatjax

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(quatjax_run, quatjax::run,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("kernel")
                                  .Attr<bool>("float64")
                                  .Attr<quatjax::Integers>("batch")
                                  .Attr<quatjax::Integers>("layout")
                                  .Attr<quatjax::Integers>("options")
                                  .Attr<quatjax::Integers>("wanted"));

// Raise this with _INTERFACE in _kernels/native.py whenever a kernel's arguments change.
extern "C" int quatjax_interface() { return 1; }

// 0 for the portable build alone, 1 with AVX2, 2 with AVX-512 too.
extern "C" int quatjax_simd_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
              __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"));
#else
  return 0;
#endif
}

#pragma GCC visibility pop
