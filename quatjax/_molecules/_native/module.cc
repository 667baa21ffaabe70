// The toolbox's extension module: the file readers' loops, as Python functions. They fill arrays that the caller has
// made.
#include "bindings/python.h"

#include <initializer_list>
#include <mutex>

#include "bindings/pool.h"
#include "formats/atom_records.h"
#include "formats/gather.h"
#include "formats/periodic.h"
#include "formats/xtc.h"

namespace quatjax {
namespace {

constexpr int64_t kAny = -1;

// An array of a known type and shape. It is dense, but for a gap between its rows if `gaps`.
template <class T>
class Rows {
 public:
  Rows(PyObject* array, std::initializer_list<int64_t> shape, bool gaps = false)
      : buffer_(held_.hold(array, !std::is_const_v<T>)) {
    using Value = std::remove_const_t<T>;
    constexpr Element kElement = std::is_same_v<Value, float>  ? Element::kFloat32
                                 : std::is_same_v<Value, bool> ? Element::kBool
                                                               : Element::kInt64;
    bool fits = buffer_.element == kElement && buffer_.rank == int(shape.size());
    int64_t stride = sizeof(T);
    for (int axis = buffer_.rank - 1; fits && axis >= 0; stride *= length(axis--)) {
      const int64_t expected = shape.begin()[axis];
      const bool spaced = buffer_.byte_strides[axis] == stride || length(axis) <= 1;
      fits = (expected == kAny || expected == length(axis)) && (spaced || (gaps && !axis));
    }
    if (!fits) throw std::invalid_argument("an array has the wrong type, shape or layout");
  }

  int64_t length(int axis = 0) const { return buffer_.shape[axis]; }
  T* row(int64_t index) const {
    return reinterpret_cast<T*>(static_cast<char*>(buffer_.data) + index * buffer_.byte_strides[0]);
  }

 private:
  HeldArray held_;
  const Buffer buffer_;
};

void require_within(const int64_t* indices, int64_t count, int64_t end) {
  if (std::any_of(indices, indices + count, [=](int64_t i) { return i < 0 || i >= end; })) {
    throw std::invalid_argument("an index is out of range");
  }
}

// Calls read(frame) in parallel, and returns the first frame for which that is false, or -1.
template <class Read>
Owned first_failure(int64_t frames, int64_t bytes_each, PyObject* thread_count, const Read& read) {
  // Pieces of about this many bytes are worth a thread's while.
  constexpr int64_t kPiece = 1 << 18;
  const Threads threads = pooled_threads(integer_of(thread_count));
  std::mutex mutex;
  int64_t first = frames;
  without_gil([&] {
    threads.for_each(frames, 1 + kPiece / (bytes_each + 1024), [&](int64_t begin, int64_t end) {
      for (int64_t frame = begin; frame < end; ++frame) {
        if (read(frame)) continue;
        const std::lock_guard lock(mutex);
        first = std::min(first, frame);
      }
    });
  });
  return owned(PyLong_FromLongLong(first < frames ? first : -1));
}

XtcFile xtc_file(PyObject* const* arguments) {
  return {int(integer_of(arguments[0])), integer_of(arguments[1]), integer_of(arguments[2])};
}

std::string_view bytes_in(PyObject* object) {
  char* data;
  Py_ssize_t size;
  if (PyBytes_AsStringAndSize(object, &data, &size)) throw PythonError{};
  return {data, size_t(size)};
}

// gather(file, offsets, places, words, threads) returns the first frame that is cut short, or -1.
Owned gather_frames(PyObject* const* arguments) {
  const int file = integer_of(arguments[0]);
  const Rows<const int64_t> offsets(arguments[1], {kAny}), places(arguments[2], {kAny});
  const Rows<float> words(arguments[3], {offsets.length(), places.length()});
  const Gather gather(places.row(0), places.length());
  return first_failure(offsets.length(), gather.bytes_read(), arguments[4], [&](int64_t frame) {
    return gather.read(file, *offsets.row(frame), reinterpret_cast<uint8_t*>(words.row(frame)));
  });
}

// list_xtc(file, size, atoms, offsets, times) returns the number of frames found.
Owned list_xtc_frames(PyObject* const* arguments) {
  const XtcFile xtc = xtc_file(arguments);
  const Rows<float> times(arguments[4], {kAny});
  const Rows<int64_t> offsets(arguments[3], {times.length() + 1});
  int64_t count;
  without_gil([&] { count = xtc.list_frames(times.length(), offsets.row(0), times.row(0)); });
  return owned(PyLong_FromLongLong(count));
}

// read_xtc(file, size, atoms, offsets, wanted, xyz, boxes, threads) returns the first frame that
// cannot be read, or -1.
Owned read_xtc_frames(PyObject* const* arguments) {
  const XtcFile xtc = xtc_file(arguments);
  const Rows<const int64_t> offsets(arguments[3], {kAny}), wanted(arguments[4], {kAny});
  const int64_t frames = offsets.length(), count = wanted.length(), *atoms = wanted.row(0);
  const Rows<float> xyz(arguments[5], {frames, count, 3}), boxes(arguments[6], {frames, 3, 3});
  require_within(atoms, count, xtc.atoms);
  if (!count || std::adjacent_find(atoms, atoms + count, std::greater_equal()) < atoms + count) {
    throw std::invalid_argument("the atoms must ascend");
  }
  return first_failure(frames, 12 * atoms[count - 1], arguments[7], [&](int64_t frame) {
    return xtc.read(*offsets.row(frame), atoms, count, xyz.row(frame), boxes.row(frame));
  });
}

// follow_links(xyz, boxes, periodic, links, threads) moves `xyz` in the frames that are periodic.
Owned follow_links_in_frames(PyObject* const* arguments) {
  const Rows<float> xyz(arguments[0], {kAny, kAny, 3}, true);
  const Rows<const float> boxes(arguments[1], {xyz.length(), 3, 3});
  const Rows<const bool> periodic(arguments[2], {xyz.length()});
  const Rows<const int64_t> links(arguments[3], {kAny, 2});
  require_within(links.row(0), 2 * links.length(), xyz.length(1));
  return first_failure(xyz.length(), 12 * links.length(), arguments[4], [&](int64_t frame) {
    if (*periodic.row(frame)) {
      follow_links(xyz.row(frame), boxes.row(frame), links.row(0), links.length());
    }
    return true;
  });
}

// find_records(text, roles) returns a list of tuples, each with the fields of a RecordRun.
Owned find_atom_records(PyObject* const* arguments) {
  Owned list = owned(PyList_New(0));
  for (const RecordRun& run : find_record_runs(bytes_in(arguments[0]), bytes_in(arguments[1]))) {
    auto bytes = [](const std::string& text) { return owned(PyBytes_FromStringAndSize(text.data(), text.size())); };
    const Owned fields = owned(Py_BuildValue("nnnOO", Py_ssize_t(run.start), Py_ssize_t(run.stop),
                                             Py_ssize_t(run.count), bytes(run.labels).get(), bytes(run.model).get()));
    if (PyList_Append(list.get(), fields.get())) throw PythonError{};
  }
  return list;
}

// read_records(text, roles, wanted, xyz) returns whether all could be converted.
Owned read_atom_records(PyObject* const* arguments) {
  const Rows<const int64_t> wanted(arguments[2], {kAny});
  const Rows<float> xyz(arguments[3], {wanted.length(), 3});
  return owned(PyBool_FromLong(read_record_positions(bytes_in(arguments[0]), bytes_in(arguments[1]), wanted.row(0),
                                                     wanted.length(), xyz.row(0))));
}

PyMethodDef methods[] = {
    method<gather_frames, 5>("gather"),
    method<list_xtc_frames, 5>("list_xtc"),
    method<read_xtc_frames, 8>("read_xtc"),
    method<find_atom_records, 2>("find_records"),
    method<read_atom_records, 4>("read_records"),
    method<follow_links_in_frames, 5>("follow_links"),
    {},
};

PyModuleDef definition = {PyModuleDef_HEAD_INIT, "formats", nullptr, 0, methods};

}  // namespace
}  // namespace quatjax

PyMODINIT_FUNC PyInit_formats() {
  return quatjax::find_main_thread() ? PyModuleDef_Init(&quatjax::definition) : nullptr;
}
