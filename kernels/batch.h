// What every kernel shares: shapes, float types, and threading over the batch.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <memory>
#include <new>
#include <thread>
#include <utility>
#include <vector>

#include "xla/ffi/api/ffi.h"

// Compiles a function once per instruction set. The loader picks the best that the CPU has.
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define JAXCARA_CHOOSES_INSTRUCTIONS
#define JAXCARA_VECTORISED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define JAXCARA_VECTORISED
#endif

// An inlined function takes on the instruction set of its caller.
#if defined(__GNUC__)
#define JAXCARA_INLINE inline __attribute__((always_inline))
#define JAXCARA_PREFETCH(address) __builtin_prefetch(address)
#else
#define JAXCARA_INLINE inline
#define JAXCARA_PREFETCH(address)
#endif

#if defined(_WIN32)
#define JAXCARA_EXPORT extern "C" __declspec(dllexport)
#else
#define JAXCARA_EXPORT extern "C" __attribute__((visibility("default")))
#endif

// Exports `function` as jaxcara_<name>. Its first parameter is XLA's thread pool.
#define JAXCARA_KERNEL(name, function, signature)                     \
  JAXCARA_EXPORT XLA_FFI_Error* jaxcara_##name(XLA_FFI_CallFrame*);   \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcara_##name, function,             \
                                xla::ffi::Ffi::Bind().Ctx<xla::ffi::ThreadPool>() signature)

namespace jaxcara {

namespace ffi = xla::ffi;
using Floats = ffi::AnyBuffer;
using Ints = ffi::Buffer<ffi::S32>;
using Flags = ffi::Buffer<ffi::PRED>;

// The length of an axis, counted from the end: 1 is the last.
template <typename Buffer>
int64_t Axis(const Buffer& buffer, int from_end) {
  return buffer.dimensions()[buffer.dimensions().size() - from_end];
}

// The leading axes that vmap has added. Every operand has them all, but one that is shared along
// an axis has length 1 there.
class Batch {
 public:
  // `result` is an output whose last `rank` axes belong to one problem.
  template <typename Buffer>
  Batch(const Buffer& result, size_t rank)
      : shape_(result.dimensions().begin(), result.dimensions().end() - rank) {}

  int64_t size() const {
    int64_t size = 1;
    for (int64_t length : shape_) size *= length;
    return size;
  }

  // The part of a buffer that belongs to one member of the batch.
  template <typename T, typename Buffer>
  T* Of(const Buffer& buffer, int64_t member) const {
    const auto lengths = buffer.dimensions();
    int64_t stride = 1, offset = 0;
    for (size_t axis = lengths.size(); axis-- > 0; stride *= lengths[axis]) {
      if (axis >= shape_.size()) continue;
      if (lengths[axis] > 1) offset += member % shape_[axis] * stride;
      member /= shape_[axis];
    }
    return static_cast<T*>(buffer.untyped_data()) + offset;
  }

 private:
  std::vector<int64_t> shape_;
};

// Calls `body` with a float or a double, whichever the buffer holds.
template <typename Body>
ffi::Error WithFloatType(const Floats& buffer, Body body) {
  if (buffer.element_type() == ffi::F32) return body(float{});
  if (buffer.element_type() == ffi::F64) return body(double{});
  return ffi::Error::InvalidArgument("jaxcara kernels take float32 or float64");
}

// Calls body(begin, end) on ranges that cover [0, size). One item is about `cost` operations.
//
// The caller takes ranges too, and waits only for those that another thread has begun. So this
// cannot deadlock when the caller is itself the pool's last free thread.
template <typename Body>
ffi::Error ForRanges(ffi::ThreadPool& pool, int64_t size, int64_t cost, const Body& body) {
  constexpr int64_t kWorthAThread = 1 << 17;
  const int64_t threads = std::max<int64_t>(pool.num_threads(), 1);
  const int64_t ranges =
      std::min({size, 8 * threads, std::max<int64_t>(size * cost / kWorthAThread, 1)});
  struct Progress {
    std::atomic<int64_t> taken{0}, finished{0};
    std::atomic<bool> out_of_memory{false};
  };
  // Shared, because a helper may start after the work is done and this frame is gone.
  const auto progress = std::make_shared<Progress>();
  const auto work = [progress, ranges, size, body = &body] {
    for (int64_t i; (i = progress->taken++) < ranges; ++progress->finished) {
      try {
        (*body)(size * i / ranges, size * (i + 1) / ranges);
      } catch (const std::bad_alloc&) {
        progress->out_of_memory = true;
      }
    }
  };
  for (int64_t i = 1; i < std::min(threads, ranges); ++i) pool.Schedule([work] { work(); });
  work();
  while (progress->finished < ranges) std::this_thread::yield();
  if (!progress->out_of_memory) return ffi::Error::Success();
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "a jaxcara kernel ran out of memory");
}

}  // namespace jaxcara
