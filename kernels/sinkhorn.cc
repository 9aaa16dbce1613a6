// Sinkhorn's sweeps, each in one pass over the matrix.
#include <cmath>
#include <limits>

#include "vectors.h"

namespace jaxcara {
namespace {

constexpr int kBetweenChecks = 4, kMostChecks = 1000;

// Puts the row sums right, and then the column sums. Returns the greatest change of a column.
template <typename T>
T Sweep(const T* matrix, const T* sums, int64_t n, int64_t m, T* factors, T* totals) {
  T *rows = factors, *columns = factors + n;
  std::fill(totals, totals + m, T{0});
  const auto visit = [&](const int64_t* group, int used) {
    const T* four[4];
    T products[4], scales[4] = {};
    for (int k = 0; k < 4; ++k) four[k] = matrix + group[k] * m;
    FourDots(four, columns, m, products);
    for (int k = 0; k < used; ++k) {
      rows[group[k]] = scales[k] = products[k] == 0 ? 1 : sums[group[k]] / products[k];
    }
    AddFourRows(four, scales, m, totals);
  };
  InFours(0, n, [](int64_t) { return true; }, visit);
  T change = 0;
  for (int64_t j = 0; j < m; ++j) {
    const T factor = totals[j] == 0 ? 1 : sums[n + j] / totals[j];
    if (columns[j] != 0) change = std::max(change, std::abs(factor / columns[j] - 1));
    columns[j] = factor;
  }
  return change;
}

// out = the factors of the rows, then those of the columns
ffi::Error Sinkhorn(ffi::ThreadPool pool, Floats matrix, Floats sums, Floats goal, Floats pace,
                    ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t n = Axis(matrix, 2), m = Axis(matrix, 1);
  if (Axis(sums, 1) != n + m) return ffi::Error::InvalidArgument("one sum per row and column");
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 16 * n * m, [&](int64_t begin, int64_t end) {
      std::vector<T> totals(m);
      for (int64_t member = begin; member < end; ++member) {
        const T *entries = batch.Of<T>(matrix, member), *wanted = batch.Of<T>(sums, member);
        const T least = *batch.Of<T>(goal, member), share = *batch.Of<T>(pace, member);
        T *factors = batch.Of<T>(*out, member), before = std::numeric_limits<T>::infinity();
        std::fill(factors, factors + n + m, T{1});
        for (int check = 0; check < kMostChecks; ++check) {
          T change = 0;
          for (int i = 0; i < kBetweenChecks; ++i) {
            change = Sweep(entries, wanted, n, m, factors, totals.data());
          }
          if (!(change > least && change <= share * before)) break;
          before = change;
        }
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(sinkhorn, Sinkhorn,
               .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Ret<Floats>());

}  // namespace jaxcara
