// Makes molecules whole. _io/boxes.py has the same in NumPy.
#pragma once

#include <cstdint>

namespace quatjax {

// Takes the links in order. Each is a point and its parent, and moves the point by box vectors to
// the image nearest the parent. `box` has a vector in each row.
void follow_links(float* xyz, const float* box, const int64_t* links, int64_t count);

}  // namespace quatjax
