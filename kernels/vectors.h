// Vectorised loops over four rows at once, whose four sums overlap in the pipeline.
#pragma once

#include "batch.h"

namespace jaxcara {

// products[k] = rows[k] . v
template <typename T>
JAXCARA_VECTORISED void FourDots(const T* const* rows, const T* v, int64_t n, T* products) {
  const T *a = rows[0], *b = rows[1], *c = rows[2], *d = rows[3];
  T av = 0, bv = 0, cv = 0, dv = 0;
#pragma omp simd reduction(+ : av, bv, cv, dv)
  for (int64_t j = 0; j < n; ++j) {
    av += a[j] * v[j];
    bv += b[j] * v[j];
    cv += c[j] * v[j];
    dv += d[j] * v[j];
  }
  products[0] = av, products[1] = bv, products[2] = cv, products[3] = dv;
}

// out += sum over k of scales[k] rows[k]
template <typename T>
JAXCARA_VECTORISED void AddFourRows(const T* const* rows, const T* scales, int64_t n, T* out) {
  const T *a = rows[0], *b = rows[1], *c = rows[2], *d = rows[3];
  const T as = scales[0], bs = scales[1], cs = scales[2], ds = scales[3];
#pragma omp simd
  for (int64_t j = 0; j < n; ++j) out[j] += (as * a[j] + bs * b[j]) + (cs * c[j] + ds * d[j]);
}

// Calls visit(group, count) on the indices in [begin, end) that `wanted` accepts, four at a time.
// A short last group repeats its first index, so that all four can be read.
template <typename Wanted, typename Visit>
void InFours(int64_t begin, int64_t end, Wanted wanted, Visit visit) {
  int64_t group[4];
  int count = 0;
  for (int64_t i = begin; i < end; ++i) {
    if (!wanted(i)) continue;
    group[count++] = i;
    if (count == 4) visit(group, std::exchange(count, 0));
  }
  if (count == 0) return;
  std::fill(group + count, group + 4, group[0]);
  visit(group, count);
}

}  // namespace jaxcara
