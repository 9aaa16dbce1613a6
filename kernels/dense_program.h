// A quadratic program in doubles, as primitives/quadratic/program.py describes it, and the Cholesky
// factor of its Hessian. Constraints 0 to m - 1 are the rows, and the next n are the bounds.
#pragma once

#include <cmath>
#include <limits>
#include <optional>

#include "vectors.h"

namespace jaxcara {

using Vector = std::vector<double>;
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kDoubleError = 1e-13;  // What the method's own rounding may reach, as a share.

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

// Each operation reads the first `count` rows, and the first `width` entries of each.
class Matrix {
 public:
  void Reserve(int64_t count, int64_t stride) {
    stride_ = stride;
    if (int64_t(entries_.size()) < count * stride) entries_.resize(count * stride);
  }
  double* operator[](int64_t i) { return entries_.data() + i * stride_; }
  const double* operator[](int64_t i) const { return entries_.data() + i * stride_; }

  // out[i] = row i . v
  void Times(int64_t count, int64_t width, const Vector& v, Vector& out) const {
    InFours(0, count, [](int64_t) { return true; }, [&](const int64_t* group, int used) {
      const double* four[4];
      double products[4];
      for (int k = 0; k < 4; ++k) four[k] = (*this)[group[k]];
      FourDots(four, v.data(), width, products);
      for (int k = 0; k < used; ++k) out[group[k]] = products[k];
    });
  }

  // out += factor times the sum over i of scales[i] row i
  void AddRows(int64_t count, int64_t width, const Vector& scales, double factor, Vector& out) const {
    InFours(0, count, [&](int64_t i) { return scales[i] != 0; }, [&](const int64_t* group, int used) {
      const double* four[4];
      double factors[4] = {};
      for (int k = 0; k < 4; ++k) four[k] = (*this)[group[k]];
      for (int k = 0; k < used; ++k) factors[k] = factor * scales[group[k]];
      AddFourRows(four, factors, width, out.data());
    });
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

// The objective has the proximal term (x - anchor)' diag(rho) (x - anchor) / 2 added to it.
class DenseProgram {
 public:
  // `precision` is that of the data, which decides what counts as violated or dependent.
  DenseProgram(int64_t m, int64_t n, double precision)
      : m(m), n(n), precision(precision), gradient(n), centre(n), damping(n), low(m + n),
        high(m + n), anchor(n), rho(n), diagonal(n), hessian_error(n), pivots(n), offset_(n),
        scratch_(n) {}

  int64_t count() const { return m + n; }
  bool is_diagonal() const { return is_diagonal_; }

  // Takes the rows and a Hessian, which is only its diagonal if its `height` is one. What the last
  // member of a batch had too is kept, with its factor.
  template <typename T>
  void Load(const T* hessian, int64_t height, const T* rows) {
    if (std::exchange(rows_source_, rows) != rows) {
      rows_.Reserve(m, n), std::copy_n(rows, m * n, rows_[0]);
    }
    if (std::exchange(hessian_source_, hessian) == hessian) return;
    factored_shift_.clear(), is_diagonal_ = true;
    for (int64_t i = 0; i < n; ++i) diagonal[i] = hessian[height == 1 ? i : i * n + i];
    for (int64_t i = 0; i < n; ++i) {
      double sum = std::abs(diagonal[i]);
      for (int64_t j = 0; j < n && height > 1; ++j) {
        if (j == i || hessian[i * n + j] == 0) continue;
        is_diagonal_ = false;
        if (diagonal[j] > 0) sum += std::abs(hessian[i * n + j]) * std::sqrt(std::abs(diagonal[i]) / diagonal[j]);
      }
      hessian_error[i] = precision * sum;
    }
    if (!is_diagonal_) hessian_.Reserve(n, n), std::copy_n(hessian, n * n, hessian_[0]);
  }

  // Finds the inverse of L, for H + diag(damping + rho) = L L'. False if that is not definite.
  bool Factorise() {
    for (int64_t j = 0; j < n; ++j) scratch_[j] = damping[j] + rho[j];
    if (scratch_ == factored_shift_) return is_definite_;
    factored_shift_ = scratch_, is_definite_ = false;
    if (!is_diagonal_) inverse_.Reserve(n, n);
    for (int64_t i = 0; i < n; ++i) {
      pivots[i] = diagonal[i] + factored_shift_[i];
      if (!is_diagonal_) pivots[i] -= Eliminate(i);
      if (!(pivots[i] > 0)) return false;
      for (int64_t j = 0; j < n && !is_diagonal_; ++j) inverse_[i][j] = offset_[j] / std::sqrt(pivots[i]);
    }
    roots_.resize(n);
    for (int64_t j = 0; j < n; ++j) roots_[j] = 1 / std::sqrt(pivots[j]);
    return is_definite_ = true;
  }

  // out = inverse(L) v
  void Whiten(const Vector& v, Vector& out) const {
    if (!is_diagonal_) return inverse_.Times(n, n, v, out);
    for (int64_t j = 0; j < n; ++j) out[j] = roots_[j] * v[j];
  }

  void WhitenedRow(int64_t i, double sign, Vector& out) {
    if (i >= m && !is_diagonal_) {
      for (int64_t j = 0; j < n; ++j) out[j] = sign * inverse_[j][i - m];
      return;
    }
    scratch_.assign(n, 0), AddRow(i, sign, scratch_), Whiten(scratch_, out);
  }

  // out += factor inverse(L)' u
  void AddUnwhitened(const Vector& u, double factor, Vector& out) const {
    if (!is_diagonal_) return inverse_.AddRows(n, n, u, factor, out);
    for (int64_t j = 0; j < n; ++j) out[j] += factor * roots_[j] * u[j];
  }

  // out = (H + diag(damping)) v
  void HessianTimes(const Vector& v, Vector& out) const {
    if (!is_diagonal_) hessian_.Times(n, n, v, out);
    for (int64_t j = 0; j < n; ++j) out[j] = (is_diagonal_ ? diagonal[j] * v[j] : out[j]) + damping[j] * v[j];
  }

  // The sum of the sizes of the terms in entry i of Hv.
  double HessianTerms(int64_t i, const Vector& v) const {
    return is_diagonal_ ? std::abs(diagonal[i] * v[i]) : SumOfSizes(hessian_[i], v);
  }

  void Gradient(const Vector& x, Vector& out) {
    for (int64_t j = 0; j < n; ++j) offset_[j] = x[j] - centre[j];
    HessianTimes(offset_, out), AddScaled(gradient.data(), 1, n, out.data());
  }

  void ProximalGradient(const Vector& x, Vector& out) {
    Gradient(x, out);
    for (int64_t j = 0; j < n; ++j) out[j] += rho[j] * (x[j] - anchor[j]);
  }

  double Value(int64_t i, const Vector& x) const {
    return i < m ? Dot(rows_[i], x.data(), n) : x[i - m];
  }

  double Terms(int64_t i, const Vector& x) const {
    return i < m ? SumOfSizes(rows_[i], x) : std::abs(x[i - m]);
  }

  void Values(const Vector& x, Vector& out) const {
    rows_.Times(m, n, x, out), std::copy(x.begin(), x.end(), out.begin() + m);
  }

  void AddRow(int64_t i, double scale, Vector& out) const {
    if (i < m) return AddScaled(rows_[i], scale, n, out.data());
    out[i - m] += scale;
  }

  void AddRowSizes(int64_t i, double scale, Vector& out) const {
    if (i >= m) out[i - m] += std::abs(scale);
    for (int64_t j = 0; j < n && i < m && scale != 0; ++j) out[j] += std::abs(scale * rows_[i][j]);
  }

  const int64_t m, n;
  const double precision;
  double size = 0;
  Vector gradient, centre, damping, low, high, anchor, rho, diagonal;
  Vector hessian_error;  // A diagonal that outweighs the rounding of H.
  Vector pivots;         // The squares of L's diagonal.

 private:
  double SumOfSizes(const double* row, const Vector& v) const {
    double sum = 0;
    for (int64_t j = 0; j < n; ++j) sum += std::abs(row[j] * v[j]);
    return sum;
  }

  // Leaves row i of L's inverse, times L[i][i], in offset_. Returns what row i of L has before its
  // diagonal, as a squared length.
  double Eliminate(int64_t i) {
    std::copy_n(hessian_[i], i, offset_.begin());
    inverse_.Times(i, i, offset_, scratch_);
    offset_.assign(n, 0), offset_[i] = 1;
    inverse_.AddRows(i, i, scratch_, -1, offset_);
    return Dot(scratch_.data(), scratch_.data(), i);
  }

  Matrix hessian_, rows_, inverse_;
  Vector roots_, factored_shift_, offset_, scratch_;
  const void *hessian_source_ = nullptr, *rows_source_ = nullptr;
  bool is_diagonal_ = true, is_definite_ = false;
};

}  // namespace jaxcara
