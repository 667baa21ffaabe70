// Tells which build of the kernels this CPU can run. It is a module of its own, so that any CPU can load it.
#ifndef PRINTS_THE_LEVEL
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#endif

#include <cstdio>

// The level is 0 for the portable build alone, 1 with AVX2, and 2 with AVX-512 too.
static int simd_level() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"));
  }
#endif
  return 0;
}

#ifdef PRINTS_THE_LEVEL
// CMake asks this program, when it builds for one machine alone.
int main() { std::printf("%d", simd_level()); }
#else
static PyMethodDef methods[] = {
    {"simd_level", [](PyObject*, PyObject*) { return PyLong_FromLong(simd_level()); }, METH_NOARGS},
    {},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "cpu", nullptr, 0, methods};

PyMODINIT_FUNC PyInit_cpu() { return PyModuleDef_Init(&definition); }
#endif
