// Positioned reads. Unlike a memory map, they cannot raise a signal when the file shrinks.
#pragma once

#include <unistd.h>

#include <cerrno>
#include <cstdint>
#include <cstring>
#include <system_error>
#include <vector>

namespace quatjax {

// Whether all `size` bytes were there.
inline bool read_at(int file, int64_t offset, int64_t size, void* out) {
  for (int64_t done = 0; done < size;) {
    const ssize_t count = pread(file, static_cast<char*>(out) + done, size - done, offset + done);
    if (count == 0) return false;
    if (count < 0 && errno != EINTR) throw std::system_error(errno, std::generic_category());
    done += count > 0 ? count : 0;
  }
  return true;
}

// Room that each thread keeps from one frame to the next.
inline uint8_t* scratch_bytes(int64_t size) {
  thread_local std::vector<uint8_t> bytes;
  if (int64_t(bytes.size()) < size) bytes = std::vector<uint8_t>(size);
  return bytes.data();
}

template <class T>
T load(const uint8_t* bytes) {
  T value;
  std::memcpy(&value, bytes, sizeof value);
  return value;
}

template <class T>
T load_big_endian(const uint8_t* bytes) {
  uint8_t ordered[sizeof(T)];
  if constexpr (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__) return load<T>(bytes);
  if constexpr (sizeof(T) == 4) {
    const uint32_t word = __builtin_bswap32(load<uint32_t>(bytes));
    std::memcpy(ordered, &word, sizeof word);
  } else {
    const uint64_t word = __builtin_bswap64(load<uint64_t>(bytes));
    std::memcpy(ordered, &word, sizeof word);
  }
  return load<T>(ordered);
}

}  // namespace quatjax
