// Serves the kernels and the XTC decoder over standard input and output, so that the tests can
// reach a build that runs under an emulator. emulated.py describes the messages.
#include <fcntl.h>
#include <unistd.h>

#include <iostream>
#include <list>

#include "bindings/pool.h"
#include "bindings/request.h"
#include "formats/xtc.h"

namespace {

using namespace quatjax;

template <class T = int64_t>
T next() {
  T value{};
  std::cin >> value;
  return value;
}

struct Array {
  std::string name;
  Element element;
  std::vector<int64_t> shape;
  std::vector<char> bytes;

  Array(std::string name, Element element, std::vector<int64_t> shape) : name(name), element(element), shape(shape) {
    int64_t size = bytes_of(element);
    for (int64_t length : shape) size *= length;
    bytes.resize(size);
  }

  static Array receive() {
    const auto name = next<std::string>();
    const auto element = Element(next());
    std::vector<int64_t> shape(next());
    for (int64_t& length : shape) length = next();
    Array array(name, element, shape);
    std::cin.ignore().read(array.bytes.data(), array.bytes.size());
    return array;
  }

  void send() const {
    std::cout << name << ' ' << int(element);
    for (int64_t length : shape) std::cout << ' ' << length;
    (std::cout << '\n').write(bytes.data(), bytes.size());
  }

  Buffer buffer() { return {bytes.data(), element, int(shape.size()), shape.data(), nullptr}; }

  template <class T>
  T* values() {
    return reinterpret_cast<T*>(bytes.data());
  }
};

// The whole message is read first, so that a refusal leaves nothing behind in the pipe.
std::list<Array> run_kernel(const std::string& kernel) {
  const Threads threads = pooled_threads(next());
  std::vector<std::pair<std::string, int64_t>> options(next());
  for (auto& [name, value] : options) std::cin >> name >> value;
  std::vector<std::string> wanted(next());
  for (std::string& name : wanted) std::cin >> name;
  std::list<Array> operands, results;
  for (int64_t left = next(); left; --left) operands.push_back(Array::receive());

  Request request(kernel);
  for (const auto& [name, value] : options) request.set_option(name, value);
  for (Array& operand : operands) request.add_operand(operand.name, operand.buffer());
  for (const std::string& name : wanted) {
    const Shape shape = request.result_shape(name);
    results.push_back({name, request.result_element(name), {shape.lengths, shape.lengths + shape.rank}});
    request.add_result(name, results.back().buffer());
  }
  request.run(threads);
  return results;
}

std::list<Array> read_xtc() {
  const XtcFile xtc = {open(next<std::string>().c_str(), O_RDONLY), next(), next()};
  Array offsets = Array::receive(), atoms = Array::receive();
  const int64_t frames = offsets.shape[0], count = atoms.shape[0];
  Array xyz("xyz", Element::kFloat32, {frames, count, 3}), boxes("boxes", Element::kFloat32, {frames, 3, 3});
  Array intact("intact", Element::kBool, {frames});
  for (int64_t i = 0; i < frames; ++i) {
    intact.bytes[i] = xtc.read(offsets.values<int64_t>()[i], atoms.values<int64_t>(), count,
                               xyz.values<float>() + 3 * count * i, boxes.values<float>() + 9 * i);
  }
  close(xtc.file);
  return {xyz, boxes, intact};
}

}  // namespace

int main() {
  std::ios::sync_with_stdio(false);
  for (std::string name; std::cin >> name; std::cout.flush()) {
    try {
      const std::list<Array> results = name == "read_xtc" ? read_xtc() : run_kernel(name);
      std::cout << results.size() << '\n';
      for (const Array& result : results) result.send();
    } catch (const std::invalid_argument& error) {
      std::cout << error.what() << '\n';
    }
  }
}
