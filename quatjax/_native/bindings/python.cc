// The Python module: the kernels on NumPy arrays, the file readers, and the handlers for XLA.
#include "bindings/python.h"

#include <optional>

#include "bindings/pool.h"
#include "bindings/request.h"

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define NPY_TARGET_VERSION NPY_2_0_API_VERSION
#include <numpy/ndarrayobject.h>

struct XLA_FFI_Error;
struct XLA_FFI_CallFrame;
extern "C" XLA_FFI_Error* quatjax_xla_handler(XLA_FFI_CallFrame*);
extern "C" XLA_FFI_Error* quatjax_xla_cuda_handler(XLA_FFI_CallFrame*);

namespace quatjax {

namespace {

// Below this many numbers a call ends in some tens of microseconds, as soon as a thread wakes.
constexpr double kSmallWork = 1 << 18;

template <class Body>
void for_each_entry(PyObject* dictionary, const Body& body) {
  if (!PyDict_Check(dictionary)) throw std::invalid_argument("expected a dict");
  PyObject *key, *value;
  for (Py_ssize_t at = 0; PyDict_Next(dictionary, &at, &key, &value);) body(key, value);
}

// `host` is the tuple that _backends/native/calls.py describes.
enum HostEntry { kLargeResult, kThreadCount, kTypes };

// Through NumPy's own interface: a call of np.empty for each result would take longer than a small fit.
Owned new_small_result(Request& request, std::string_view name, PyObject* host) {
  const int place = request.place_of_result(name);
  const Shape shape = request.result_shape(place);
  PyObject* type = checked(PyTuple_GetItem(host, kTypes + int(request.result_element(place))));
  Owned array =
      owned(PyArray_NewFromDescr(&PyArray_Type, reinterpret_cast<PyArray_Descr*>(Py_NewRef(type)), shape.rank,
                                 reinterpret_cast<const npy_intp*>(shape.lengths), nullptr, nullptr, 0, nullptr));
  request.add_fresh_result(place, PyArray_DATA(reinterpret_cast<PyArrayObject*>(array.get())), shape);
  return array;
}

Owned new_large_result(const Request& request, std::string_view name, PyObject* host) {
  const Shape shape = request.result_shape(name);
  const Owned lengths = owned(PyTuple_New(shape.rank));
  for (int axis = 0; axis < shape.rank; ++axis) {
    PyTuple_SetItem(lengths.get(), axis, checked(PyLong_FromLongLong(shape.lengths[axis])));
  }
  PyObject* allocate = checked(PyTuple_GetItem(host, kLargeResult));
  PyObject* type = checked(PyTuple_GetItem(host, kTypes + int(request.result_element(name))));
  return owned(PyObject_CallFunctionObjArgs(allocate, lengths.get(), type, nullptr));
}

// A plain array, by NumPy's own interface, which is quicker than asking for its buffer. The shape is
// copied, since another thread may assign a new one.
class PlainArray {
 public:
  std::optional<Buffer> read(PyObject* object) {
    PyArrayObject* array = reinterpret_cast<PyArrayObject*>(object);
    if (!PyArray_CheckExact(object) || PyArray_NDIM(array) > kMostRank || !PyArray_ISNOTSWAPPED(array)) return {};
    const int type = PyArray_TYPE(array), rank = PyArray_NDIM(array);
    if (type != NPY_FLOAT && type != NPY_DOUBLE && type != NPY_BOOL) return {};
    for (int axis = 0; axis < rank; ++axis)
      shape_[axis] = PyArray_DIM(array, axis), strides_[axis] = PyArray_STRIDE(array, axis);
    const Element element = type == NPY_FLOAT    ? Element::kFloat32
                            : type == NPY_DOUBLE ? Element::kFloat64
                                                 : Element::kBool;
    return Buffer{PyArray_DATA(array), element, rank, shape_, strides_};
  }

 private:
  static constexpr int kMostRank = 8;
  int64_t shape_[kMostRank], strides_[kMostRank];
};

// run(kernel, operands, options, results, host) takes three dicts by name, and returns `results`.
// An operand that is None is left out, and a result that is None is replaced by a new array.
// run_if_ordinary returns None, and does nothing, for what the checks in Python have to see.
template <bool OnlyOrdinary>
Owned run(PyObject* const* arguments) {
  PyObject *operands = arguments[1], *options = arguments[2], *results = arguments[3];
  PyObject* host = arguments[4];
  Request request(text_of(arguments[0]));
  HeldArray held[kMostOperands + kMostResults + 1];
  HeldArray* next = held;
  for_each_entry(options,
                 [&](PyObject* name, PyObject* value) { request.set_option(text_of(name), integer_of(value)); });
  PlainArray plain[kMostOperands + 1];
  int count = 0;
  bool are_plain = true;
  for_each_entry(operands, [&](PyObject* name, PyObject* array) {
    const std::optional<Buffer> buffer = plain[count].read(array);
    are_plain &= buffer.has_value();
    if (array == Py_None || (OnlyOrdinary && !are_plain)) return;
    request.add_operand(text_of(name), buffer ? *buffer : next++->hold(array, false, true)), ++count;
  });
  if (OnlyOrdinary && !(are_plain && request.is_ordinary())) return Owned(Py_NewRef(Py_None));
  const bool small = request.work() < kSmallWork;
  for_each_entry(results, [&](PyObject* name, PyObject* array) {
    Owned fresh;
    if (array == Py_None) {
      fresh = small ? new_small_result(request, text_of(name), host) : new_large_result(request, text_of(name), host);
      if (PyDict_SetItem(results, name, array = fresh.get())) throw PythonError{};
      if (small) return;
    }
    request.add_result(text_of(name), next++->hold(array, true));
  });
  if (small) {
    request.run({});
  } else {
    const Owned count = owned(PyObject_CallNoArgs(checked(PyTuple_GetItem(host, kThreadCount))));
    const Threads threads = pooled_threads(integer_of(count.get()));
    without_gil([&] { request.run(threads); });
  }
  return Owned(Py_NewRef(results));
}

template <XLA_FFI_Error* (*Handler)(XLA_FFI_CallFrame*)>
Owned capsule_of(PyObject* const*) {
  return owned(PyCapsule_New(reinterpret_cast<void*>(Handler), nullptr, nullptr));
}

PyMethodDef methods[] = {
    method<run<false>, 5>("run"),
    method<run<true>, 5>("run_if_ordinary"),
    method<capsule_of<quatjax_xla_handler>, 0>("xla_handler"),
    method<capsule_of<quatjax_xla_cuda_handler>, 0>("xla_cuda_handler"),
    {},
};

PyModuleDef definition = {PyModuleDef_HEAD_INIT, "kernels", nullptr, 0, methods};

}  // namespace
}  // namespace quatjax

PyMODINIT_FUNC PyInit_kernels() {
  if (PyArray_ImportNumPyAPI() < 0 || !quatjax::find_main_thread()) return nullptr;
  return PyModuleDef_Init(&quatjax::definition);
}
