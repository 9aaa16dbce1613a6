// Goldfarb and Idnani's method, as primitives/quadratic_program.py describes it, in doubles.
#include <cmath>
#include <limits>
#include <tuple>

#include "vectors.h"

namespace jaxcara {
namespace {

using Vector = std::vector<double>;
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr int32_t kRunning = -1, kSuccess = 0, kInfeasible = 4;

// out[i] = rows[i] . v, for the first `count` rows of width n that are `wanted`
template <typename Wanted>
void Products(const Vector& rows, int64_t count, const Vector& v, Wanted wanted, Vector& out) {
  InFours(0, count, wanted, [&](const int64_t* group, int used) {
    const double* four[4];
    double products[4];
    for (int k = 0; k < 4; ++k) four[k] = &rows[group[k] * v.size()];
    FourDots(four, v.data(), v.size(), products);
    for (int k = 0; k < used; ++k) out[group[k]] = products[k];
  });
}

constexpr auto kAll = [](int64_t) { return true; };

// out += sign times the sum over i of scales[i] rows[i]
void AddRows(const Vector& rows, int64_t count, const Vector& scales, double sign, Vector& out) {
  InFours(0, count, kAll, [&](const int64_t* group, int used) {
    const double* four[4];
    double factors[4] = {};
    for (int k = 0; k < 4; ++k) four[k] = &rows[group[k] * out.size()];
    for (int k = 0; k < used; ++k) factors[k] = sign * scales[group[k]];
    AddFourRows(four, factors, out.size(), out.data());
  });
}

JAXCARA_VECTORISED double Dot(const Vector& a, const Vector& b) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (size_t j = 0; j < a.size(); ++j) sum += a[j] * b[j];
  return sum;
}

// rows[i] += scales[i] v
JAXCARA_VECTORISED void AddOuter(const Vector& scales, int64_t count, const Vector& v, Vector& rows) {
  for (int64_t i = 0; i < count; ++i) {
    double *row = &rows[i * v.size()], scale = scales[i];
#pragma omp simd
    for (size_t j = 0; j < v.size(); ++j) row[j] += scale * v[j];
  }
}

class DualMethod {
 public:
  // `precision` is that of the data, which decides what counts as violated or dependent.
  DualMethod(int64_t m, int64_t n, double precision)
      : rows(m * n), low(m), high(m), x(n), multipliers(n), signs(n), basis(n * n), factor(n * n),
        indices(n), m_(m), n_(n), precision_(precision), values_(m), normal_(n), rest_(n),
        shares_(n), limits_(n), first_(n), second_(n), binds_(m), implied_(m) {}

  // Takes x from y to the nearest point, and returns the status.
  int32_t Solve() {
    for (Vector* v : {&multipliers, &signs, &basis, &factor, &limits_}) v->assign(v->size(), 0);
    indices.assign(n_, 0), binds_.assign(m_, false), implied_.assign(m_, false), rank_ = 0;
    int64_t index = -1;
    double sign = 0, multiplier = 0;
    for (int64_t step = 0; step < 128 + 16 * m_; ++step) {
      if (index < 0) {
        std::tie(index, sign) = MostViolated(), multiplier = 0;
        if (index < 0) return kSuccess;
        for (int64_t j = 0; j < n_; ++j) normal_[j] = sign * rows[index * n_ + j];
      }
      const double limit = sign > 0 ? high[index] : -low[index];
      const double height = Split(), size = std::sqrt(Dot(shares_, shares_));
      const bool dependent = std::sqrt(height) <= 64 * kEpsilon * (1 + size) || rank_ == n_;
      const double excess = (dependent ? Dot(shares_, limits_) : Dot(normal_, x)) - limit;
      double length = dependent ? kInfinity : excess / height;
      int64_t leaving = -1;
      for (int64_t j = 0; j < n_; ++j) {
        if (!(shares_[j] > 64 * kEpsilon * size) || IsFixed(indices[j])) continue;
        const double reach = std::max(multipliers[j], 0.0) / shares_[j];
        if (reach < length) length = reach, leaving = j;
      }
      // A row that depends on the others and is met, but for the data's rounding, must not bind.
      const bool nearly = std::sqrt(height) <= 4 * precision_ * (1 + size) || dependent;
      const double margin = Rounding(limit, size) * (leaving < 0 ? 64 : 0.25);
      if (nearly && multiplier == 0 && (IsFixed(index) ? std::abs(excess) : excess) <= margin) {
        implied_[std::exchange(index, -1)] = true;
        continue;
      }
      if (!(length < kInfinity)) return kInfeasible;
      for (int64_t j = 0; j < n_; ++j) multipliers[j] -= length * shares_[j];
      for (int64_t j = 0; j < n_ && !dependent; ++j) x[j] -= length * rest_[j];
      multiplier += length;
      if (leaving >= 0) {
        LetGo(leaving);
      } else {
        Bind(std::exchange(index, -1), sign, limit, multiplier, std::sqrt(height));
      }
    }
    return kRunning;
  }

  Vector rows, low, high, x, multipliers, signs, basis, factor;
  std::vector<int32_t> indices;

 private:
  bool IsFixed(int64_t i) const { return low[i] == high[i]; }

  double Rounding(double limit, double size) const {
    double terms = std::abs(limit);
    for (int64_t j = 0; j < n_; ++j) terms += std::abs(shares_[j] * limits_[j]);
    return precision_ * terms / 4 + kEpsilon * size * std::sqrt(Dot(limits_, limits_));
  }

  // Returns a row and the sign of its side, or -1. Before it says -1, it refines x and looks again.
  std::pair<int64_t, double> MostViolated(bool is_refined = false) {
    const auto open = [&](int64_t i) {
      return !binds_[i] && !implied_[i] && (low[i] > -kInfinity || high[i] < kInfinity);
    };
    Products(rows, m_, x, open, values_);
    int64_t index = -1;
    double worst = 0;
    for (int64_t i = 0; i < m_; ++i) {
      if (!open(i)) continue;
      const double excess = std::max(values_[i] - high[i], low[i] - values_[i]);
      const double beyond = IsFixed(i) ? kInfinity : excess - precision_ * std::abs(values_[i]) / 2;
      if (beyond > worst) worst = beyond, index = i;
    }
    if (index >= 0) return {index, values_[index] - high[index] >= low[index] - values_[index] ? 1 : -1};
    if (is_refined) return {-1, 0};
    Products(rows, m_, x, [&](int64_t i) { return bool(binds_[i]); }, values_);
    for (int64_t j = 0; j < n_; ++j) second_[j] = signs[j] * values_[indices[j]] - limits_[j];
    Products(factor, rank_, second_, kAll, first_);
    AddRows(basis, rank_, first_, -1, x);
    return MostViolated(true);
  }

  // Sets z and r, and returns the squared length of z.
  double Split() {
    rest_ = normal_;
    Products(basis, rank_, rest_, kAll, first_);
    AddRows(basis, rank_, first_, -1, rest_);
    if (Dot(rest_, rest_) < Dot(normal_, normal_) / 64) {
      Products(basis, rank_, rest_, kAll, second_);
      AddRows(basis, rank_, second_, -1, rest_);
      for (int64_t i = 0; i < rank_; ++i) first_[i] += second_[i];
    }
    shares_.assign(n_, 0);
    AddRows(factor, rank_, first_, 1, shares_);
    return Dot(rest_, rest_);
  }

  void Bind(int64_t index, double sign, double limit, double multiplier, double length) {
    const int64_t slot = std::find(signs.begin(), signs.end(), 0) - signs.begin();
    for (int64_t j = 0; j < n_; ++j) {
      basis[rank_ * n_ + j] = rest_[j] / length;
      factor[rank_ * n_ + j] = ((j == slot) - shares_[j]) / length;
    }
    indices[slot] = index, signs[slot] = sign, limits_[slot] = limit;
    multipliers[slot] = multiplier, binds_[index] = true, ++rank_;
  }

  void LetGo(int64_t slot) {
    Vector& mirror = first_;
    for (int64_t i = 0; i < n_; ++i) mirror[i] = factor[i * n_ + slot];
    mirror[rank_ - 1] += std::copysign(std::sqrt(Dot(mirror, mirror)), mirror[rank_ - 1]);
    for (Vector* matrix : {&basis, &factor}) {
      second_.assign(n_, 0);
      AddRows(*matrix, rank_, mirror, -2 / Dot(mirror, mirror), second_);
      AddOuter(mirror, rank_, second_, *matrix);
      std::fill_n(&(*matrix)[(rank_ - 1) * n_], n_, 0);
    }
    for (int64_t i = 0; i < rank_; ++i) factor[i * n_ + slot] = 0;
    signs[slot] = limits_[slot] = multipliers[slot] = 0;
    binds_[indices[slot]] = false, implied_.assign(m_, false), --rank_;
  }

  int64_t m_, n_, rank_ = 0;
  double precision_;
  Vector values_, normal_, rest_, shares_, limits_, first_, second_;
  std::vector<char> binds_, implied_;
};

using Out = ffi::Result<Floats>;

ffi::Error NearestPoint(ffi::ThreadPool pool, Floats rows, Floats low, Floats high, Floats y, Out x,
                        Out multipliers, ffi::Result<Ints> indices, Out signs, Out basis,
                        Out factor, ffi::Result<Ints> status) {
  const Batch batch(*x, 1);
  const int64_t m = Axis(rows, 2), n = Axis(rows, 1);
  return WithFloatType(rows, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), m * n * n, [&](int64_t begin, int64_t end) {
      DualMethod method(m, n, std::numeric_limits<T>::epsilon());
      for (int64_t i = begin; i < end; ++i) {
        const auto load = [&](const Floats& from, Vector& to) {
          std::copy_n(batch.Of<T>(from, i), to.size(), to.begin());
        };
        const auto store = [&](const Vector& from, Out& to) {
          std::copy(from.begin(), from.end(), batch.Of<T>(*to, i));
        };
        load(rows, method.rows), load(low, method.low), load(high, method.high), load(y, method.x);
        *batch.Of<int32_t>(*status, i) = method.Solve();
        store(method.x, x), store(method.multipliers, multipliers), store(method.signs, signs);
        store(method.basis, basis), store(method.factor, factor);
        std::copy_n(method.indices.begin(), n, batch.Of<int32_t>(*indices, i));
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(nearest_point, NearestPoint,
               .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Ret<Floats>().Ret<Floats>()
               .Ret<Ints>().Ret<Floats>().Ret<Floats>().Ret<Floats>().Ret<Ints>());

}  // namespace jaxcara
