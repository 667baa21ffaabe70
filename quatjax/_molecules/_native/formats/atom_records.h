// The lines of a PDB or mmCIF file that each describe one atom. _io/records.py says what is made of
// them, and does the same in Python.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace quatjax {

struct RecordRun {
  int64_t start, stop, count;
  std::string labels, model;
};

// `roles` has a letter for each column of an mmCIF table, and is empty for the PDB's fixed columns.
std::vector<RecordRun> find_record_runs(std::string_view text, std::string_view roles);

// Converts the coordinates of the `wanted` records, which ascend. False if any is no number.
bool read_record_positions(std::string_view text, std::string_view roles, const int64_t* wanted, int64_t count,
                           float* xyz);

}  // namespace quatjax
