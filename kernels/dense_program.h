// A quadratic program in doubles, as primitives/quadratic/program.py describes it, and the Cholesky
// factor of its Hessian. Constraints 0 to m - 1 are the rows, and the next n are the bounds.
#pragma once

#include <limits>
#include <optional>

#include "matrix.h"

namespace jaxcara {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kDoubleError = 1e-13;  // What the method's own rounding may reach, as a share.

// The objective has the proximal term (x - anchor)' diag(rho) (x - anchor) / 2 added to it.
class DenseProgram {
 public:
  // `precision` is that of the data, which decides what counts as violated or dependent.
  DenseProgram(int64_t m, int64_t n, double precision)
      : m(m),
        n(n),
        precision(precision),
        gradient(n),
        centre(n),
        damping(n),
        low(m + n),
        high(m + n),
        anchor(n),
        rho(n),
        diagonal(n),
        hessian_error(n),
        curvatures(n),
        inverse_roots_(n),
        offset_(n),
        scratch_(n) {}

  int64_t count() const { return m + n; }
  bool is_diagonal() const { return is_diagonal_; }

  // Takes the rows and a Hessian, which is only its diagonal if its `height` is one. What the last
  // member of a batch had too is kept, with its factor.
  template <typename T>
  void Load(const T* hessian, int64_t height, const T* rows) {
    if (std::exchange(rows_source_, rows) != rows) rows_.Load(rows, m, n);
    if (std::exchange(hessian_source_, hessian) == hessian) return;
    factored_shift_.clear(), is_diagonal_ = true;
    for (int64_t i = 0; i < n; ++i) diagonal[i] = hessian[height == 1 ? i : i * n + i];
    Vector roots(n);
    for (int64_t i = 0; i < n; ++i) roots[i] = std::sqrt(std::abs(diagonal[i]));
    for (int64_t i = 0; i < n; ++i) {
      double sum = std::abs(diagonal[i]);
      for (int64_t j = 0; j < n && height > 1; ++j) {
        if (j == i || hessian[i * n + j] == 0) continue;
        is_diagonal_ = false;
        if (roots[j] > 0) sum += std::abs(hessian[i * n + j]) * roots[i] / roots[j];
      }
      hessian_error[i] = precision * sum;
    }
    if (!is_diagonal_) hessian_.Load(hessian, n, n);
  }

  // Adds penalty (row . x - high)^2 / 2 for a constraint, which changes nothing where it binds.
  void AddPenalty(int64_t i, double penalty) {
    if (std::exchange(is_diagonal_, false)) {
      hessian_.Reserve(n, n);
      for (int64_t j = 0; j < n; ++j) std::fill_n(hessian_[j], n, 0), hessian_[j][j] = diagonal[j];
    }
    hessian_source_ = nullptr, factored_shift_.clear();
    scratch_.assign(n, 0), AddRow(i, 1, scratch_);
    for (int64_t j = 0; j < n; ++j) {
      AddScaled(scratch_.data(), penalty * scratch_[j], n, hessian_[j]);
      diagonal[j] = hessian_[j][j], gradient[j] -= penalty * high[i] * scratch_[j];
    }
  }

  // The largest entry of H in size.
  double LargestEntry() const {
    double largest = Largest(diagonal);
    for (int64_t k = 0; k < n * n && !is_diagonal_; ++k) {
      largest = std::max(largest, std::abs(hessian_[k / n][k % n]));
    }
    return largest;
  }

  // Finds the inverse of L, for H + diag(damping + rho) = L L'. False if that is not definite.
  bool Factorise() {
    for (int64_t j = 0; j < n; ++j) scratch_[j] = damping[j] + rho[j];
    if (scratch_ == factored_shift_) return is_definite_;
    factored_shift_ = scratch_, is_definite_ = false;
    for (int64_t j = 0; j < n; ++j) curvatures[j] = diagonal[j] + factored_shift_[j];
    if (!is_diagonal_ && !Invert()) return false;
    for (int64_t j = 0; j < n; ++j) inverse_roots_[j] = 1 / std::sqrt(curvatures[j]);
    return is_definite_ =
               std::all_of(curvatures.begin(), curvatures.end(), [](double c) { return c > 0; });
  }

  // out = inverse(L) v
  void Whiten(const Vector& v, Vector& out) const {
    if (!is_diagonal_) return inverse_.Times(n, n, v, out);
    for (int64_t j = 0; j < n; ++j) out[j] = inverse_roots_[j] * v[j];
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
    if (!is_diagonal_) return inverse_.AddRows(n, n, u, factor, out, true);
    for (int64_t j = 0; j < n; ++j) out[j] += factor * inverse_roots_[j] * u[j];
  }

  // out = (H + diag(damping)) v
  void HessianTimes(const Vector& v, Vector& out) const {
    if (!is_diagonal_) hessian_.Times(n, n, v, out);
    for (int64_t j = 0; j < n; ++j)
      out[j] = (is_diagonal_ ? diagonal[j] * v[j] : out[j]) + damping[j] * v[j];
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
  Vector hessian_error;  // `Hessian.rounding` of primitives/quadratic/program.py.
  Vector curvatures;     // In each variable, once all the others have been minimised over.

 private:
  double SumOfSizes(const double* row, const Vector& v) const {
    double sum = 0;
    for (int64_t j = 0; j < n; ++j) sum += std::abs(row[j] * v[j]);
    return sum;
  }

  // Cholesky's method finds L' a row at a time, and substitution finds L's inverse alongside.
  bool Invert() {
    upper_.Reserve(n, n), inverse_.Reserve(n, n);
    Vector &column = scratch_, &row = offset_, inverse_diagonal(n);
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t k = 0; k < i; ++k) column[k] = upper_[k][i];
      std::copy_n(hessian_[i], n, row.begin()), row[i] = curvatures[i];
      upper_.AddRows(i, n, column, -1, row);
      if (!(row[i] > 0)) return false;
      const double scale = 1 / std::sqrt(row[i]);
      for (int64_t j = 0; j < n; ++j) upper_[i][j] = j < i ? 0 : scale * row[j];
      row.assign(n, 0), row[i] = 1;
      inverse_.AddRows(i, i, column, -1, row, true);
      for (int64_t j = 0; j < n; ++j) inverse_[i][j] = scale * row[j];
      for (int64_t j = 0; j <= i; ++j) inverse_diagonal[j] += inverse_[i][j] * inverse_[i][j];
    }
    for (int64_t j = 0; j < n; ++j) curvatures[j] = 1 / inverse_diagonal[j];
    return true;
  }

  Matrix hessian_, rows_, upper_, inverse_;
  Vector inverse_roots_, offset_, scratch_, factored_shift_;
  const void *hessian_source_ = nullptr, *rows_source_ = nullptr;
  bool is_diagonal_ = true, is_definite_ = false;
};

}  // namespace jaxcara
