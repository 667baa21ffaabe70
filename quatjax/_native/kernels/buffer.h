// An array in memory, as Python or XLA hands it over.
#pragma once

#include <cstdint>

namespace quatjax {

enum class Element { kFloat32, kFloat64, kBool, kInt64, kInt32, kOther };

// The memory and the two lists must outlive the call that reads them.
struct Buffer {
  void* data;
  Element element;
  int rank;
  const int64_t* shape;
  const int64_t* byte_strides;  // null for a dense array
};

}  // namespace quatjax
