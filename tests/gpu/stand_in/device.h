// Lets a C++ compiler build a printed kernel for the CPU, as its twin. This supplies what group.cuh
// takes from CUDA, and threads.cc runs the threads. It includes no header, to keep compiling quick.
#pragma once

struct ThreadNumber {
  unsigned x;
};

extern "C" {
extern ThreadNumber threadIdx, blockIdx, gridDim;
extern char* on_chip;
extern long stand_in_bytes_read;
void stand_in_wait_for_block();
void stand_in_wait_at(int barrier, int threads);
// Waits for the warp, and gives the value that each of its threads has passed.
const double* stand_in_exchange(double own);
void stand_in_pause();
// A copy arrives only when its thread waits for it.
void stand_in_start_copy(char* to, const char* from, int bytes);
void stand_in_finish_copies();
}

#ifdef STAND_IN_TWIN
#define INLINE inline
#define OUT_OF_LINE static
#define __global__
#define __launch_bounds__(...)
#define fabs(x) (sizeof(x) == 4 ? __builtin_fabsf(x) : __builtin_fabs(x))
#define sqrt(x) Real(__builtin_sqrt(x))
// In float32 this errs by 1 to 2 ulp, and CUDA allows itself 2.
#define rsqrt(x) Real(1 / __builtin_sqrt(x) * (sizeof(Real) == 4 ? 1 + 0x1p-23 : 1))
#define fma(a, b, c) (sizeof(Real) == 4 ? Real(__builtin_fmaf(a, b, c)) : Real(__builtin_fma(a, b, c)))
typedef _Float16 Half;

template <class T>
T from_memory(const char* place) {
  stand_in_bytes_read += sizeof(T);
  return *(const T*)place;
}

inline void start_copy(char* to, const char* from, int bytes) {
  // AddressSanitizer sees only what the twin itself touches.
  if (from[0] & from[bytes - 1] & to[0] & to[15]) asm volatile("");
  stand_in_start_copy(to, from, bytes);
}

inline void finish_copies() { stand_in_finish_copies(); }
inline void pause() { stand_in_pause(); }
inline void __syncthreads() { stand_in_wait_for_block(); }
inline void wait_at(int barrier, int threads) { stand_in_wait_at(barrier, threads); }
inline void __syncwarp() { stand_in_exchange(0); }
inline void __threadfence() {}
inline void* __cvta_global_to_generic(unsigned long address) { return (void*)address; }
inline unsigned atomicAdd(unsigned* place, unsigned x) { return (*place += x) - x; }
inline float __uint_as_float(unsigned x) { return __builtin_bit_cast(float, x); }
inline unsigned __float_as_uint(float x) { return __builtin_bit_cast(unsigned, x); }
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }

template <class T>
T __shfl_xor_sync(unsigned, T own, int step) {
  return stand_in_exchange(own)[threadIdx.x % 32 ^ step];
}

inline bool __any_sync(unsigned, bool flag) {
  const double* flags = stand_in_exchange(flag);
  for (int lane = 0; lane < 32; ++lane) flag |= flags[lane] != 0;
  return flag;
}

#define EXPORT_TWIN \
  extern "C" void run_thread(const void* words) { quatjax(*(const Words*)words); }
#endif
