// Small dense matrices of doubles. Each operation is one call of a vectorised function.
#pragma once

#include <cmath>

#include "batch.h"

namespace jaxcara {

using Vector = std::vector<double>;
constexpr int kBlock = 16;

JAXCARA_VECTORISED static double Dot(const double* a, const double* b, int64_t n) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int64_t j = 0; j < n; ++j) sum += a[j] * b[j];
  return sum;
}

JAXCARA_VECTORISED static void AddScaled(const double* v, double scale, int64_t n, double* out) {
#pragma omp simd
  for (int64_t j = 0; j < n; ++j) out[j] += scale * v[j];
}

JAXCARA_VECTORISED static double Largest(const Vector& v) {
  double largest = 0;
#pragma omp simd reduction(max : largest)
  for (size_t j = 0; j < v.size(); ++j) largest = std::max(largest, std::abs(v[j]));
  return largest;
}

inline double Norm(const Vector& v) { return std::sqrt(Dot(v.data(), v.data(), v.size())); }

// out[i] = row i . v. Four rows go at once, so that their sums overlap in the pipeline.
JAXCARA_VECTORISED static void RowProducts(const double* rows, int64_t stride, int64_t count,
                                           int64_t width, const double* v, double* out) {
  for (int64_t i = 0; i < count; i += 4) {
    const auto index = [&](int k) { return std::min(i + k, count - 1); };
    const double *a = rows + stride * i, *b = rows + stride * index(1);
    const double *c = rows + stride * index(2), *d = rows + stride * index(3);
    double av = 0, bv = 0, cv = 0, dv = 0;
#pragma omp simd reduction(+ : av, bv, cv, dv)
    for (int64_t j = 0; j < width; ++j) {
      av += a[j] * v[j], bv += b[j] * v[j], cv += c[j] * v[j], dv += d[j] * v[j];
    }
    out[i] = av, out[index(1)] = bv, out[index(2)] = cv, out[index(3)] = dv;
  }
}

// out += factor times the sum of scales[i] row i. A block of `out` stays in registers throughout.
JAXCARA_VECTORISED static void RowSum(const double* rows, int64_t stride, int64_t count,
                                      int64_t width, const double* scales, double factor,
                                      bool is_lower, double* out) {
  for (int64_t j = 0; j < width; j += kBlock) {
    double sums[kBlock] = {};
    for (int64_t i = is_lower ? j : 0; i < count; ++i) {
      const double *row = rows + stride * i + j, scale = scales[i];
#pragma omp simd
      for (int k = 0; k < kBlock; ++k) sums[k] += scale * row[k];
    }
    for (int64_t k = 0; k < std::min<int64_t>(kBlock, width - j); ++k)
      out[j + k] += factor * sums[k];
  }
}

// Each operation reads the first `count` rows, and the first `width` entries of each.
class Matrix {
 public:
  // Rows are padded to whole blocks.
  void Reserve(int64_t count, int64_t width) {
    stride_ = (width + kBlock - 1) / kBlock * kBlock;
    if (int64_t(entries_.size()) < count * stride_) entries_.resize(count * stride_);
  }

  template <typename T>
  void Load(const T* from, int64_t count, int64_t width) {
    Reserve(count, width);
    for (int64_t i = 0; i < count; ++i) std::copy_n(from + i * width, width, (*this)[i]);
  }

  double* operator[](int64_t i) { return entries_.data() + i * stride_; }
  const double* operator[](int64_t i) const { return entries_.data() + i * stride_; }

  void Times(int64_t count, int64_t width, const Vector& v, Vector& out) const {
    RowProducts(entries_.data(), stride_, count, width, v.data(), out.data());
  }

  // If the matrix `is_lower` triangular, its blocks of zeros are skipped.
  void AddRows(int64_t count, int64_t width, const Vector& scales, double factor, Vector& out,
               bool is_lower = false) const {
    RowSum(entries_.data(), stride_, count, width, scales.data(), factor, is_lower, out.data());
  }

  // Householder's reflection of the rows, in the hyperplane whose normal is `mirror`.
  void Reflect(int64_t count, int64_t width, const Vector& mirror, Vector& scratch) {
    std::fill_n(scratch.begin(), width, 0);
    AddRows(count, width, mirror, -2 / Dot(mirror.data(), mirror.data(), count), scratch);
    for (int64_t i = 0; i < count; ++i) AddScaled(scratch.data(), mirror[i], width, (*this)[i]);
  }

 private:
  Vector entries_;
  int64_t stride_ = 0;
};

}  // namespace jaxcara
