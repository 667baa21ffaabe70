// The file readers' loops as Python functions. They fill arrays that the caller has made.
#pragma once

#include "bindings/python.h"

namespace quatjax {

// gather(file, offsets, places, words, threads) returns the first frame that is cut short, or -1.
Owned gather_frames(PyObject* const* arguments);

// list_xtc(file, size, atoms, offsets, times) returns the number of frames found.
Owned list_xtc_frames(PyObject* const* arguments);

// read_xtc(file, size, atoms, offsets, wanted, xyz, boxes, threads) returns the first frame that
// cannot be read, or -1.
Owned read_xtc_frames(PyObject* const* arguments);

// follow_links(xyz, boxes, periodic, links, threads) moves `xyz` in the frames that are periodic.
Owned follow_links_in_frames(PyObject* const* arguments);

// find_records(text, roles) returns a list of tuples, each with the fields of a RecordRun.
Owned find_atom_records(PyObject* const* arguments);

// read_records(text, roles, wanted, xyz) returns whether all could be converted.
Owned read_atom_records(PyObject* const* arguments);

}  // namespace quatjax
