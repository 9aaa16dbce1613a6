// Products with chosen rows of a matrix, and the index of the least entry of a vector.
#include <limits>

#include "vectors.h"

namespace jaxcara {
namespace {

template <typename T>
struct Term {
  const T* row;
  T weight;
};

// Sums all the terms over kStrip columns, keeping the sums in registers.
constexpr int64_t kStrip = 64;
template <typename T>
JAXCARA_VECTORISED void SumStrip(const std::vector<Term<T>>& terms, int64_t left, T* out) {
  T sum[kStrip] = {};
  for (const Term<T>& term : terms) {
#pragma GCC unroll 64
    for (int64_t j = 0; j < kStrip; ++j) sum[j] += term.weight * term.row[left + j];
  }
  std::copy(sum, sum + kStrip, out + left);
}

// Sums over columns [left, right) by streaming whole rows, which suits a matrix outside the cache.
template <typename T>
void SumRows(const std::vector<Term<T>>& terms, int64_t left, int64_t right, T* out) {
  std::fill(out + left, out + right, T{0});
  const auto visit = [&](const int64_t* group, int used) {
    const T* rows[4];
    T scales[4];
    for (int k = 0; k < 4; ++k) {
      rows[k] = terms[group[k]].row + left;
      scales[k] = k < used ? terms[group[k]].weight : 0;
    }
    AddFourRows(rows, scales, right - left, out + left);
  };
  InFours(0, terms.size(), [](int64_t) { return true; }, visit);
}

// out = sum over i of weights[i] matrix[indices[i]]
ffi::Error CombineRows(ffi::ThreadPool pool, Floats matrix, Ints indices, Floats weights,
                       ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t n = Axis(matrix, 2), width = Axis(matrix, 1), count = Axis(indices, 1);
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    // A batch that shares the matrix works through one panel at a time, which stays in cache.
    const bool shared = batch.size() >= 8 && int64_t(matrix.element_count()) == n * width;
    const int64_t panel = shared ? 2 * kStrip : 8 * kStrip, panels = (width + panel - 1) / panel;
    const auto combine = [&](int64_t begin, int64_t end) {
      std::vector<Term<T>> terms;
      for (int64_t task = begin; task < end; ++task) {
        const int64_t m = task % batch.size();
        const T *rows = batch.Of<T>(matrix, m), *weight = batch.Of<T>(weights, m);
        const int32_t* index = batch.Of<int32_t>(indices, m);
        terms.resize(count);
        int64_t used = 0;
        for (int64_t i = 0; i < count; used += weight[i++] != 0) {
          terms[used] = {rows + std::clamp<int64_t>(index[i], 0, n - 1) * width, weight[i]};
        }
        terms.resize(used);
        int64_t left = task / batch.size() * panel;
        const int64_t right = std::min(left + panel, width);
        T* sum = batch.Of<T>(*out, m);
        for (; shared && left + kStrip <= right; left += kStrip) SumStrip(terms, left, sum);
        if (left < right) SumRows(terms, left, right, sum);
      }
    };
    return ForRanges(pool, panels * batch.size(), count * std::min(panel, width) / 2, combine);
  });
}

// out[i] = matrix[indices[i]] . vector where used[i], and zero elsewhere
ffi::Error RowProducts(ffi::ThreadPool pool, Floats matrix, Ints indices, Flags used, Floats vector,
                       ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t n = Axis(matrix, 2), width = Axis(matrix, 1), count = Axis(indices, 1);
  constexpr int64_t kBlock = 32;
  const int64_t blocks = (count + kBlock - 1) / kBlock;
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    const auto multiply = [&](int64_t begin, int64_t end) {
      for (int64_t task = begin; task < end; ++task) {
        const int64_t m = task / blocks, first = task % blocks * kBlock;
        const int64_t last = std::min(first + kBlock, count);
        const T *all = batch.Of<T>(matrix, m), *v = batch.Of<T>(vector, m);
        const int32_t* index = batch.Of<int32_t>(indices, m);
        const bool* wanted = batch.Of<bool>(used, m);
        T* result = batch.Of<T>(*out, m);
        std::fill(result + first, result + last, T{0});
        const auto visit = [&](const int64_t* group, int size) {
          const T* rows[4];
          T products[4];
          for (int k = 0; k < 4; ++k) {
            rows[k] = all + std::clamp<int64_t>(index[group[k]], 0, n - 1) * width;
          }
          FourDots(rows, v, width, products);
          for (int k = 0; k < size; ++k) result[group[k]] = products[k];
        };
        InFours(first, last, [&](int64_t i) { return wanted[i]; }, visit);
      }
    };
    return ForRanges(pool, blocks * batch.size(), std::min(kBlock, count) * width / 2, multiply);
  });
}

// Tracking an index does not vectorise. So this keeps the least of each of 64 interleaved lanes,
// and then searches only the lanes that hold the overall least. NaNs are passed over.
template <typename T>
JAXCARA_VECTORISED int32_t FirstLeast(const T* values, int32_t n) {
  constexpr int32_t kLanes = 64;
  T lanes[kLanes], least = std::numeric_limits<T>::infinity();
  std::fill(lanes, lanes + kLanes, least);
  const int32_t whole = n / kLanes * kLanes;
  for (const T* block = values; block < values + whole; block += kLanes) {
#pragma omp simd
    for (int32_t k = 0; k < kLanes; ++k) lanes[k] = block[k] < lanes[k] ? block[k] : lanes[k];
  }
  for (int32_t k = 0; k < n - whole; ++k) lanes[k] = std::min(lanes[k], values[whole + k]);
  for (int32_t k = 0; k < std::min(kLanes, n); ++k) least = std::min(least, lanes[k]);
  int64_t first = n - 1;
  for (int32_t k = 0; k < std::min(kLanes, n); ++k) {
    for (int64_t i = k; i < first && lanes[k] == least; i += kLanes) {
      if (values[i] == least) first = i;
    }
  }
  return first;
}

ffi::Error Argmin(ffi::ThreadPool pool, Floats values, ffi::Result<Ints> out) {
  const Batch batch(*out, 0);
  const int64_t n = Axis(values, 1);
  return WithFloatType(values, [&](auto zero) {
    return ForRanges(pool, batch.size(), n / 4, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        out->typed_data()[m] = FirstLeast(batch.Of<decltype(zero)>(values, m), n);
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(combine_rows, CombineRows, .Arg<Floats>().Arg<Ints>().Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(row_products, RowProducts,
               .Arg<Floats>().Arg<Ints>().Arg<Flags>().Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(argmin, Argmin, .Arg<Floats>().Ret<Ints>());

}  // namespace jaxcara
