#include "formats/atom_records.h"

#include <cstdlib>
#include <cstring>

namespace quatjax {
namespace {

using Text = std::string_view;

constexpr size_t kPdbWidth = 54;

bool is_blank(char c) { return static_cast<unsigned char>(c) <= ' '; }
bool is_digit(char c) { return c >= '0' && c <= '9'; }

template <size_t Size>
bool starts_with(Text text, const char (&start)[Size]) {
  return text.size() >= Size - 1 && !std::memcmp(text.data(), start, Size - 1);
}

// Takes it off `text`, and returns it without its end.
inline Text next_line(Text& text) {
  const size_t end = text.find('\n');
  Text line = text.substr(0, end);
  text.remove_prefix(end == Text::npos ? text.size() : end + 1);
  while (!line.empty() && is_blank(line.back())) line.remove_suffix(1);
  return line;
}

// A quote ends a value only where a blank follows it. The value keeps its quotes.
Text next_value(Text& line) {
  const char *start = line.data(), *const end = start + line.size();
  while (start < end && is_blank(*start)) ++start;
  const char* stop = start;
  if (start < end && (*start == '\'' || *start == '"')) {
    for (stop += 2; stop < end && !(stop[-1] == *start && is_blank(*stop));) ++stop;
    if (stop > end) stop = end;
  } else {
    while (stop < end && !is_blank(*stop)) ++stop;
  }
  line = Text(stop, end - stop);
  return Text(start, stop - start);
}

bool convert(Text field, float& out) {
  static constexpr double kPowers[] = {1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11};
  const char *at = field.data(), *const end = at + field.size();
  while (at < end && *at == ' ') ++at;
  const bool negative = at < end && *at == '-';
  const char *const first = at += negative, *point = nullptr;
  uint64_t digits = 0;
  for (; at < end && (is_digit(*at) || (*at == '.' && !point)); ++at) {
    if (*at == '.')
      point = at;
    else
      digits = 10 * digits + (*at - '0');
  }
  if (at == end && point && end - first > 1 && end - first <= 12) {
    out = (negative ? -1.0 : 1.0) * int64_t(digits) / kPowers[end - point - 1];
    return true;
  }
  // strtod would read a hexadecimal number.
  if (field.find_first_of("xX") != field.npos) return false;
  const std::string copy(field);
  char* stop;
  out = std::strtod(copy.c_str(), &stop);
  return stop != copy.c_str() && copy.find_first_not_of(' ', stop - copy.c_str()) == copy.npos;
}

inline bool is_pdb_record(Text line) {
  if (line.size() < kPdbWidth) return false;
  return starts_with(line, "HETATM") || (starts_with(line, "ATOM") && line[4] <= '9');
}

bool is_cif_filler(Text line) {
  const Text first = next_value(line);
  return first.empty() || first[0] == '#';
}

std::vector<RecordRun> pdb_runs(Text text) {
  std::vector<RecordRun> runs;
  const int64_t size = text.size();
  for (bool open = false; !text.empty();) {
    const int64_t start = size - text.size();
    const Text line = next_line(text);
    if (!is_pdb_record(line)) {
      open &= starts_with(line, "ANISOU");
      continue;
    }
    if (!open) runs.push_back({start, start, 0, {}, {}});
    RecordRun& run = runs.back();
    // The atom's name, its alternate location, its residue and its chain; then its segment.
    char label[19];
    std::memcpy(label, line.data() + 12, 15);
    for (size_t i = 0; i < 4; ++i) label[15 + i] = 72 + i < line.size() ? line[72 + i] : ' ';
    run.labels.append(label, sizeof label);
    run.stop = size - text.size(), ++run.count, open = true;
  }
  return runs;
}

std::vector<RecordRun> cif_runs(Text text, Text roles) {
  std::vector<RecordRun> runs;
  const int64_t size = text.size();
  for (std::string label; !text.empty();) {
    const int64_t start = size - text.size();
    Text line = next_line(text), model;
    if (is_cif_filler(line)) continue;
    // It is long enough for any line, which spares a check for each value.
    label.resize(line.size() + 1);
    char* end = label.data();
    for (const char role : roles) {
      const Text value = next_value(line);
      if (value.empty() || value[0] == '_' || value[0] == '#') return runs;
      if (role == 'M') model = value;
      if (role != 'L') continue;
      for (const char c : value) *end++ = c;
      if (end < label.data() + label.size()) *end++ = ' ';
    }
    if (!is_cif_filler(line)) return runs;
    if (runs.empty() || runs.back().model != model) runs.push_back({start, start, 0, {}, std::string(model)});
    RecordRun& run = runs.back();
    run.labels.append(label.data(), end);
    run.stop = size - text.size(), ++run.count;
  }
  return runs;
}

// A value may stand in quotes, and have its uncertainty in brackets.
Text bare_number(Text value) {
  if (value.size() > 2 && (value[0] == '\'' || value[0] == '"')) value = value.substr(1, value.size() - 2);
  return !value.empty() && value.back() == ')' ? value.substr(0, value.find('(')) : value;
}

bool cif_position(Text line, Text roles, float* xyz) {
  int left = 3;
  for (size_t column = 0; left && column < roles.size(); ++column) {
    const Text value = next_value(line);
    const int axis = roles[column] - 'x';
    if (axis >= 0 && axis < 3) left -= convert(bare_number(value), xyz[axis]);
  }
  return !left;
}

// Whether three numbers of three decimals reach beyond their columns, and would be cut wrongly.
bool overflows(Text line) {
  if (is_digit(line[30]) && (is_digit(line[29]) || line[29] == '-')) return true;
  if (line[50] == '.') return false;
  size_t start = 30;
  for (int axis = 0; axis < 3; ++axis) {
    const size_t point = line.find_first_not_of(" -0123456789", start);
    if (point == Text::npos || point < start + 4 || point + 4 > line.size() || line[point] != '.') return false;
    if (!is_digit(line[point + 1]) || !is_digit(line[point + 2]) || !is_digit(line[point + 3])) return false;
    start = point + 4;
  }
  return true;
}

bool pdb_position(Text line, float* xyz) {
  if (overflows(line)) return false;
  return convert(line.substr(30, 8), xyz[0]) && convert(line.substr(38, 8), xyz[1]) &&
         convert(line.substr(46, 8), xyz[2]);
}

}  // namespace

std::vector<RecordRun> find_record_runs(Text text, Text roles) {
  return roles.empty() ? pdb_runs(text) : cif_runs(text, roles);
}

bool read_record_positions(Text text, Text roles, const int64_t* wanted, int64_t count, float* xyz) {
  const int64_t* const end = wanted + count;
  for (int64_t record = 0; wanted < end && !text.empty();) {
    const Text line = next_line(text);
    if (roles.empty() ? !is_pdb_record(line) : is_cif_filler(line)) continue;
    if (record++ != *wanted) continue;
    if (!(roles.empty() ? pdb_position(line, xyz) : cif_position(line, roles, xyz))) return false;
    ++wanted, xyz += 3;
  }
  return wanted == end;
}

}  // namespace quatjax
