// The Euclidean projection onto a simplex, without a sort.
#include <cmath>
#include <limits>

#include "batch.h"

namespace jaxcara {
namespace {

// The answer is max(level - shortfall, 0), where a shortfall is the distance below the top score.
// Its sum is convex and piecewise linear in the level, so Newton's method from above ends exactly,
// after a few passes. This is Michelot's algorithm.
template <typename T>
JAXCARA_VECTORISED void OntoSimplex(const T* scores, int64_t n, double total, T* point) {
  T top = -std::numeric_limits<T>::infinity(), nans = 0;
#pragma omp simd reduction(max : top) reduction(+ : nans)
  for (int64_t i = 0; i < n; ++i) {
    top = scores[i] > top ? scores[i] : top;
    nans += scores[i] == scores[i] ? 0 : scores[i];
  }
  // OpenMP may start a maximum from the lowest finite number, as clang does, and not from -inf.
  if (top == std::numeric_limits<T>::lowest()) top = *std::max_element(scores, scores + n);
  for (int64_t i = 0; i < n; ++i) point[i] = scores[i] == top ? 0 : top - scores[i];
  double level = total;
  for (int pass = 0; pass < 1024; ++pass) {  // each at least quarters excess times support
    double sum = total, size = 0;
#pragma omp simd reduction(+ : sum, size)
    for (int64_t i = 0; i < n; ++i) {
      const double shortfall = point[i];
      sum += shortfall < level ? shortfall : 0;
      size += shortfall < level ? 1 : 0;
    }
    if (!(sum / size < level) || size == 0) break;
    level = sum / size;
  }
  for (int64_t i = 0; i < n; ++i) point[i] = T(level > point[i] ? level - point[i] : 0) + nans;
}

ffi::Error Simplex(ffi::ThreadPool pool, Floats scores, Floats total, ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t n = Axis(scores, 1);
  return WithFloatType(scores, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 8 * n, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        OntoSimplex(batch.Of<T>(scores, m), n, *batch.Of<T>(total, m), batch.Of<T>(*out, m));
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(simplex, Simplex, .Arg<Floats>().Arg<Floats>().Ret<Floats>());

}  // namespace jaxcara
