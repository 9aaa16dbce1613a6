// Products with a sparse matrix, whose entries come in any order. Each has a row and a column in
// `positions`. An entry that lies outside the matrix is padding, and counts for nothing.
#include "batch.h"

namespace jaxcara {
namespace {

// The entries of one batch member. Those of its transpose have the two indices swapped.
struct Pattern {
  const int32_t *rows, *columns;
  uint32_t height, length;

  Pattern(const int32_t* positions, bool transposed, int64_t height, int64_t length)
      : rows(positions + transposed), columns(positions + !transposed),
        height(height), length(length) {}

  JAXCARA_INLINE int64_t row(int64_t e) const { return uint32_t(rows[2 * e]); }
  JAXCARA_INLINE int64_t column(int64_t e) const { return uint32_t(columns[2 * e]); }
  JAXCARA_INLINE bool holds(int64_t e) const { return row(e) < height && column(e) < length; }
};

// Neighbouring entries often share a row, and each must then wait for the last one's sum. So this
// works through four distant parts of [begin, end) at once.
template <typename T>
void AddToVector(Pattern at, const T* entries, const T* x, int64_t begin, int64_t end, T* out) {
  const auto add = [&](int64_t e) {
    if (at.holds(e)) out[at.row(e)] += entries[e] * x[at.column(e)];
  };
  const int64_t part = (end - begin) / 4;
  for (int64_t e = begin; e < begin + part; ++e) {
    add(e), add(e + part), add(e + 2 * part), add(e + 3 * part);
  }
  for (int64_t e = begin + 4 * part; e < end; ++e) add(e);
}

template <typename T>
JAXCARA_VECTORISED void AddToRows(Pattern at, const T* entries, const T* x, int64_t width,
                                  int64_t begin, int64_t end, T* out) {
  for (int64_t e = begin; e < end; ++e) {
    if (!at.holds(e)) continue;
    const T entry = entries[e], *from = x + at.column(e) * width;
    T* to = out + at.row(e) * width;
#pragma omp simd
    for (int64_t j = 0; j < width; ++j) to[j] += entry * from[j];
  }
}

// out = matrix . dense, or the same with the matrix transposed
ffi::Error SparseProduct(ffi::ThreadPool pool, Ints positions, Floats entries, Floats dense,
                         Flags transposed, ffi::Result<Floats> out) {
  const Batch batch(*out, 2);
  const int64_t count = Axis(entries, 1), height = Axis(*out, 2), width = Axis(*out, 1);
  const int64_t size = height * width;
  // Threads share a member's entries. All but one sum into a spare result, which must be small.
  const int64_t threads = pool.num_threads() / std::max<int64_t>(batch.size(), 1);
  const int64_t parts = std::max<int64_t>(std::min(threads, count / (4 * height)), 1);
  return WithFloatType(dense, [&](auto zero) {
    using T = decltype(zero);
    std::vector<std::vector<T>> spare(batch.size() * parts);
    const auto multiply = [&](int64_t first, int64_t last) {
      for (int64_t task = first; task < last; ++task) {
        const int64_t m = task / parts, part = task % parts;
        const int64_t begin = count * part / parts, end = count * (part + 1) / parts;
        const Pattern at(batch.Of<int32_t>(positions, m), *batch.Of<bool>(transposed, m), height,
                         Axis(dense, 2));
        T* sum = batch.Of<T>(*out, m);
        if (part == 0) std::fill(sum, sum + size, zero);
        if (part > 0) spare[task].resize(size), sum = spare[task].data();
        const T *values = batch.Of<T>(entries, m), *x = batch.Of<T>(dense, m);
        if (width == 1) AddToVector(at, values, x, begin, end, sum);
        if (width > 1) AddToRows(at, values, x, width, begin, end, sum);
      }
    };
    const ffi::Error error = ForRanges(pool, spare.size(), count * width / parts, multiply);
    for (size_t task = 0; task < spare.size(); ++task) {
      T* sum = batch.Of<T>(*out, task / parts);
      for (size_t i = 0; i < spare[task].size(); ++i) sum[i] += spare[task][i];
    }
    return error;
  });
}

// A short sum ends slowly, so this takes a block of entries in two passes. The first leaves a
// vector of partial sums for each entry, and the second adds up those of many entries at once.
constexpr int64_t kBlock = 256, kLanes = 8;
template <typename T>
JAXCARA_VECTORISED void Sample(Pattern at, const T* __restrict left, const T* __restrict right,
                               int64_t width, int64_t begin, int64_t end, T* __restrict out) {
  T sums[kBlock][kLanes];
  for (int64_t e = begin; e < end; ++e) {
    T* sum = sums[e - begin];
    for (int64_t k = 0; k < kLanes; ++k) sum[k] = 0;
    if (!at.holds(e)) continue;
    const T *u = left + at.row(e) * width, *v = right + at.column(e) * width;
    int64_t j = 0;
    for (; j + kLanes <= width; j += kLanes) {
#pragma omp simd
      for (int64_t k = 0; k < kLanes; ++k) sum[k] += u[j + k] * v[j + k];
    }
    for (; j < width; ++j) sum[j % kLanes] += u[j] * v[j];
  }
  for (int64_t e = begin; e < end; ++e) {
    const T* s = sums[e - begin];
    out[e] = ((s[0] + s[1]) + (s[2] + s[3])) + ((s[4] + s[5]) + (s[6] + s[7]));
  }
}

// out[e] = left[row of e] . right[column of e]
ffi::Error SampledProduct(ffi::ThreadPool pool, Ints positions, Floats left, Floats right,
                          ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t count = Axis(*out, 1), width = Axis(left, 1);
  const int64_t blocks = (count + kBlock - 1) / kBlock;
  return WithFloatType(left, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size() * blocks, kBlock * width, [&](int64_t first, int64_t last) {
      for (int64_t task = first; task < last; ++task) {
        const int64_t m = task / blocks, begin = task % blocks * kBlock;
        const Pattern at(batch.Of<int32_t>(positions, m), false, Axis(left, 2), Axis(right, 2));
        Sample(at, batch.Of<T>(left, m), batch.Of<T>(right, m), width, begin,
               std::min(begin + kBlock, count), batch.Of<T>(*out, m));
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(sampled_product, SampledProduct,
               .Arg<Ints>().Arg<Floats>().Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(sparse_product, SparseProduct,
               .Arg<Ints>().Arg<Floats>().Arg<Floats>().Arg<Flags>().Ret<Floats>());

}  // namespace jaxcara
