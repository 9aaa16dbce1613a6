// Sinkhorn's sweeps and their Euclidean counterpart, each in one pass over the matrix.
#include <cmath>
#include <limits>

#include "vectors.h"

namespace jaxcara {
namespace {

constexpr int kMostChecks = 1000;

// An n x m matrix, the sums of its rows and then of its columns, and a result for each of them.
template <typename T>
struct Problem {
  const T *matrix, *sums;
  int64_t n, m;
  T *rows, *columns;
  T *totals, *counts;  // Scratch, with an entry for each column.
};

// The results are factors.
struct Scaling {
  static constexpr int kBetweenChecks = 4;

  template <typename T>
  static void Start(const Problem<T>& p) {
    std::fill(p.rows, p.rows + p.n + p.m, T{1});
  }

  // Puts the row sums right, and then the column sums. Returns the greatest change of a column.
  template <typename T>
  static T Sweep(const Problem<T>& p, bool /* is_first_chunk */) {
    std::fill(p.totals, p.totals + p.m, T{0});
    const auto visit = [&](const int64_t* group, int used) {
      const T* four[4];
      T products[4], scales[4] = {};
      for (int k = 0; k < 4; ++k) four[k] = p.matrix + group[k] * p.m;
      FourDots(four, p.columns, p.m, products);
      for (int k = 0; k < used; ++k) {
        p.rows[group[k]] = scales[k] = products[k] == 0 ? 1 : p.sums[group[k]] / products[k];
      }
      AddFourRows(four, scales, p.m, p.totals);
    };
    InFours(0, p.n, [](int64_t) { return true; }, visit);
    T change = 0;
    for (int64_t j = 0; j < p.m; ++j) {
      const T factor = p.totals[j] == 0 ? 1 : p.sums[p.n + j] / p.totals[j];
      if (p.columns[j] != 0) change = std::max(change, std::abs(factor / p.columns[j] - 1));
      p.columns[j] = factor;
    }
    return change;
  }
};

// The shift with which the finite entries of a row have a given sum.
template <typename T>
JAXCARA_VECTORISED T ShiftToSum(const T* row, int64_t m, T sum) {
  T total = 0, count = 0;
#pragma omp simd reduction(+ : total, count)
  for (int64_t j = 0; j < m; ++j) {
    const bool is_finite = row[j] > -std::numeric_limits<T>::infinity();
    total += is_finite ? row[j] : 0;
    count += is_finite ? 1 : 0;
  }
  return (sum - total) / count;
}

// Steps the shift of each row, and adds up the columns' positive entries after it.
template <typename T>
JAXCARA_VECTORISED void ShiftRows(const Problem<T>& p, T length) {
  const T* columns = p.columns;
  T *totals = p.totals, *counts = p.counts;
  const int64_t m = p.m;
  for (int64_t i = 0; i < p.n; ++i) {
    const T* row = p.matrix + i * m;
    T shift = p.rows[i], total = 0, count = 0;
#pragma omp simd reduction(+ : total, count)
    for (int64_t j = 0; j < m; ++j) {
      const T entry = row[j] + shift + columns[j];
      total += entry > 0 ? entry : 0;
      count += entry > 0 ? T{1} : T{0};
    }
    p.rows[i] = shift += length * (p.sums[i] - total) / std::max(count, T{1});
#pragma omp simd
    for (int64_t j = 0; j < m; ++j) {
      const T entry = row[j] + shift + columns[j];
      totals[j] += entry > 0 ? entry : 0;
      counts[j] += entry > 0 ? T{1} : T{0};
    }
  }
}

// The results are shifts.
struct Shifting {
  static constexpr int kBetweenChecks = 8;
  static constexpr double kOverRelaxation = 1.35;

  template <typename T>
  static void Start(const Problem<T>& p) {
    for (int64_t i = 0; i < p.n; ++i) p.rows[i] = ShiftToSum(p.matrix + i * p.m, p.m, p.sums[i]);
    std::fill(p.columns, p.columns + p.m, T{0});
  }

  // Steps the rows, then the columns. Returns the root mean square of the columns' residuals.
  template <typename T>
  static T Sweep(const Problem<T>& p, bool is_first_chunk) {
    const T length = is_first_chunk ? 1 : kOverRelaxation;
    std::fill(p.totals, p.totals + p.m, T{0});
    std::fill(p.counts, p.counts + p.m, T{0});
    ShiftRows(p, length);
    T squares = 0;
    for (int64_t j = 0; j < p.m; ++j) {
      const T residual = p.sums[p.n + j] - p.totals[j];
      p.columns[j] += length * residual / std::max(p.counts[j], T{1});
      squares += residual * residual;
    }
    return std::sqrt(squares / p.m);
  }
};

// Sweeps until the error is at most `goal`, or over `pace` times the error at the previous check.
template <typename Method>
ffi::Error UntilSlow(ffi::ThreadPool pool, Floats matrix, Floats sums, Floats goal, Floats pace,
                     ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t n = Axis(matrix, 2), m = Axis(matrix, 1);
  if (Axis(sums, 1) != n + m) return ffi::Error::InvalidArgument("one sum per row and column");
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 16 * n * m, [&](int64_t begin, int64_t end) {
      std::vector<T> totals(m), counts(m);
      for (int64_t member = begin; member < end; ++member) {
        const T *entries = batch.Of<T>(matrix, member), *wanted = batch.Of<T>(sums, member);
        const T least = *batch.Of<T>(goal, member), share = *batch.Of<T>(pace, member);
        T *rows = batch.Of<T>(*out, member), before = std::numeric_limits<T>::infinity();
        const Problem<T> problem{entries, wanted, n, m, rows, rows + n, &totals[0], &counts[0]};
        Method::Start(problem);
        for (int check = 0; check < kMostChecks; ++check) {
          T error = 0;
          for (int i = 0; i < Method::kBetweenChecks; ++i) error = Method::Sweep(problem, check == 0);
          if (!(error > least && error <= share * before)) break;
          before = error;
        }
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(sinkhorn, UntilSlow<Scaling>,
               .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(euclidean_sweeps, UntilSlow<Shifting>,
               .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Ret<Floats>());

}  // namespace jaxcara
