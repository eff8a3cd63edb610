// RocksDB's CRC32C, with the processor's own instruction where it has one. RocksDB chooses that on x86 only when it is
// compiled, which would tie the binary to such processors.
#include "util/crc32c.h"

#ifdef __x86_64__
#define Extend ExtendInSoftware
#include "util/crc32c.cc"
#undef Extend

#include <nmmintrin.h>

#include <cstring>

namespace rocksdb::crc32c {

__attribute__((target("sse4.2"))) static uint32_t ExtendInHardware(uint32_t crc, const char* data, size_t size) {
  uint64_t state = ~crc;
  for (; size >= 8; data += 8, size -= 8) {
    uint64_t word;
    std::memcpy(&word, data, 8);
    state = _mm_crc32_u64(state, word);
  }
  for (; size > 0; data++, size--) state = _mm_crc32_u8(state, *data);
  return ~static_cast<uint32_t>(state);
}

uint32_t Extend(uint32_t crc, const char* data, size_t size) {
  return __builtin_cpu_supports("sse4.2") ? ExtendInHardware(crc, data, size) : ExtendInSoftware(crc, data, size);
}

}  // namespace rocksdb::crc32c
#else
#include "util/crc32c.cc"
#endif
