// Scopes around Python's C interface. Only its stable part is used, so one build serves every
// Python from 3.11 on.
#pragma once

#define Py_LIMITED_API 0x030b0000
#include <Python.h>
#include <pthread.h>

#include <memory>
#include <stdexcept>
#include <string_view>
#include <system_error>

#include "kernels/buffer.h"
#include "kernels/interruption.h"

namespace quatjax {

// Thrown when Python's own error is already set.
struct PythonError {};

template <class T>
T* checked(T* result) {
  return result ? result : throw PythonError{};
}

struct Release {
  void operator()(PyObject* object) const { Py_DecRef(object); }
};
using Owned = std::unique_ptr<PyObject, Release>;

inline Owned owned(PyObject* object) { return Owned(checked(object)); }

inline std::string_view text_of(PyObject* string) {
  Py_ssize_t size;
  const char* text = checked(PyUnicode_AsUTF8AndSize(string, &size));
  return {text, size_t(size)};
}

inline int64_t integer_of(PyObject* number) {
  const int64_t value = PyLong_AsLongLong(number);
  return value == -1 && PyErr_Occurred() ? throw PythonError{} : value;
}

// Keeps an array's memory in place while a kernel uses it.
class HeldArray {
 public:
  HeldArray() { view_.obj = nullptr; }
  HeldArray(const HeldArray&) = delete;
  ~HeldArray() {
    if (view_.obj) PyBuffer_Release(&view_);
  }

  Buffer hold(PyObject* array, bool writable, bool takes_unaligned = false) {
    static_assert(sizeof(Py_ssize_t) == sizeof(int64_t));
    const int flags = writable ? PyBUF_RECORDS : PyBUF_RECORDS_RO;
    if (PyObject_GetBuffer(array, &view_, flags)) throw PythonError{};
    // NumPy marks an unaligned array with a prefix. Another byte order has another one.
    std::string_view format = view_.format;
    if (takes_unaligned && (format[0] == '=' || format[0] == '^')) format.remove_prefix(1);
    const Element element = format == "f"                    ? Element::kFloat32
                            : format == "d"                  ? Element::kFloat64
                            : format == "?"                  ? Element::kBool
                            : format == "l" || format == "q" ? Element::kInt64
                            : format == "i"                  ? Element::kInt32
                                                             : Element::kOther;
    return {view_.buf, element, view_.ndim, reinterpret_cast<const int64_t*>(view_.shape),
            reinterpret_cast<const int64_t*>(view_.strides)};
  }

 private:
  Py_buffer view_;
};

// Python handles signals on this thread alone.
inline unsigned long main_thread = 0;

// A module calls this when it is imported. It returns false if Python has raised an error.
inline bool find_main_thread() try {
  const Owned threading = owned(PyImport_ImportModule("threading"));
  const Owned thread = owned(PyObject_CallMethod(threading.get(), "main_thread", nullptr));
  main_thread = PyLong_AsUnsignedLong(owned(PyObject_GetAttrString(thread.get(), "ident")).get());
  // In a child, the thread that forked takes its place.
  pthread_atfork(nullptr, nullptr, [] { main_thread = PyThread_get_thread_ident(); });
  return !PyErr_Occurred();
} catch (const PythonError&) {
  return false;
}

// Runs body() while other Python threads run too. If a signal's handler raises, it ends early.
template <class Body>
void without_gil(const Body& body) {
  std::exception_ptr failure;
  bool has_raised = false;
  const bool hears_signals = PyThread_get_thread_ident() == main_thread;
  PyThreadState* state = PyEval_SaveThread();
  try {
    Watch watch([&] {
      PyEval_RestoreThread(state);
      has_raised = PyErr_CheckSignals() != 0;
      state = PyEval_SaveThread();
      return has_raised;
    });
    const Watch::Scope scope(hears_signals ? &watch : nullptr);
    body();
  } catch (...) {
    failure = std::current_exception();
  }
  // Not in a destructor: at exit, Python ends a daemon thread here by unwinding it.
  PyEval_RestoreThread(state);
  if (has_raised) throw PythonError{};
  if (failure) std::rethrow_exception(failure);
}

// Makes a Python function of one that takes `Count` arguments and may throw.
template <Owned (*Function)(PyObject* const*), int Count>
PyObject* guarded(PyObject*, PyObject* const* arguments, Py_ssize_t count) {
  try {
    if (count != Count) throw std::invalid_argument("wrong number of arguments");
    return Function(arguments).release();
  } catch (const PythonError&) {
  } catch (const std::bad_alloc&) {
    PyErr_SetString(PyExc_MemoryError, "quatjax ran out of memory");
  } catch (const std::system_error& error) {
    errno = error.code().value();
    PyErr_SetFromErrno(PyExc_OSError);
  } catch (const std::exception& error) {
    PyErr_SetString(PyExc_ValueError, error.what());
  }
  return nullptr;
}

template <Owned (*Function)(PyObject* const*), int Count>
PyMethodDef method(const char* name) {
  auto* function = reinterpret_cast<void (*)()>(guarded<Function, Count>);
  return {name, reinterpret_cast<PyCFunction>(function), METH_FASTCALL, nullptr};
}

}  // namespace quatjax
