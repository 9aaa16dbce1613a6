// The assignment problem, and products with permutation matrices held as their columns.
#include <cmath>
#include <limits>

#include "batch.h"

namespace jaxcara {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

// Relaxes the open columns through one row, and returns the least open distance.
// A column is closed by a barrier of infinity, which keeps the loop free of branches.
JAXCARA_VECTORISED double Relax(const double* costs, const double* prices, const double* barriers,
                                double base, int64_t row, int32_t n, double* distances,
                                int64_t* parents) {
  double least = kInfinity;
#pragma omp simd reduction(min : least)
  for (int32_t j = 0; j < n; ++j) {
    const double through = base + costs[j] - prices[j] + barriers[j], known = distances[j];
    const int64_t parent = parents[j];
    parents[j] = through < known ? row : parent;
    distances[j] = through < known ? through : known;
    const double open = distances[j] + barriers[j];
    least = open < least ? open : least;
  }
  return least;
}

// An open column at the given distance. A free one ends the search, so it is preferred.
JAXCARA_VECTORISED int32_t Closest(const double* distances, const double* barriers,
                                   const int64_t* owners, double least, int32_t n) {
  int64_t best = 2 * int64_t{n} - 1;
#pragma omp simd reduction(min : best)
  for (int64_t j = 0; j < n; ++j) {
    const int64_t rank = owners[j] < 0 ? j : j + n;
    const int64_t candidate = distances[j] + barriers[j] == least ? rank : 2 * int64_t{n};
    best = candidate < best ? candidate : best;
  }
  return best % n;
}

// Shortest augmenting paths, after Jonker and Volgenant's column reduction.
class Assignment {
 public:
  explicit Assignment(int32_t n)
      : n_(n), costs_(int64_t{n} * n), prices_(n), distances_(n), barriers_(n), parents_(n),
        owners_(n) {}

  template <typename T>
  void Solve(const T* costs, int32_t* columns) {
    Load(costs);
    std::fill(columns, columns + n_, -1);
    std::fill(owners_.begin(), owners_.end(), -1);
    Reset();
    std::fill(prices_.begin(), prices_.end(), 0.0);
    for (int32_t row = 0; row < n_; ++row) RelaxThrough(row, 0);
    prices_ = distances_;  // each column's least cost, found in the row parents_[j]
    for (int32_t j = 0; j < n_; ++j) {
      if (columns[parents_[j]] < 0) columns[parents_[j]] = j, owners_[j] = parents_[j];
    }
    for (int32_t row = 0; row < n_; ++row) {
      if (columns[row] < 0) Augment(row, columns);
    }
  }

 private:
  // Scales the costs into [-1, 1]. Others become finite, so that every search ends.
  template <typename T>
  JAXCARA_VECTORISED void Load(const T* costs) {
    const int64_t size = costs_.size();
    T top = std::numeric_limits<T>::min();
#pragma omp simd reduction(max : top)
    for (int64_t i = 0; i < size; ++i) {
      const T finite = std::abs(costs[i]) < T(kInfinity) ? std::abs(costs[i]) : 0;
      top = finite > top ? finite : top;
    }
    const double scale = std::ldexp(1.0, -std::ilogb(top) - 1), barred = 4.0 * n_;
    double* scaled = costs_.data();
#pragma omp simd
    for (int64_t i = 0; i < size; ++i) {
      const double cost = costs[i] * scale, capped = cost < barred ? cost : barred;
      scaled[i] = capped > -barred ? capped : -barred;
    }
  }

  void Reset() {
    std::fill(distances_.begin(), distances_.end(), kInfinity);
    std::fill(barriers_.begin(), barriers_.end(), 0.0);
  }

  double RelaxThrough(int64_t row, double base) {
    return Relax(&costs_[row * n_], prices_.data(), barriers_.data(), base, row, n_,
                 distances_.data(), parents_.data());
  }

  // Dijkstra's search from a free row. It closes a column each round, and some column is free.
  void Augment(int32_t start, int32_t* columns) {
    Reset();
    double least = RelaxThrough(start, 0);
    int32_t column;
    while (true) {
      column = Closest(distances_.data(), barriers_.data(), owners_.data(), least, n_);
      const int64_t row = owners_[column];
      if (row < 0) break;
      barriers_[column] = kInfinity;
      least = RelaxThrough(row, least - costs_[row * n_ + column] + prices_[column]);
    }
    for (int32_t j = 0; j < n_; ++j) prices_[j] += barriers_[j] > 0 ? distances_[j] - least : 0;
    while (column >= 0) {
      owners_[column] = parents_[column];
      std::swap(column, columns[parents_[column]]);
    }
  }

  int32_t n_;
  std::vector<double> costs_, prices_, distances_, barriers_;
  std::vector<int64_t> parents_, owners_;  // as wide as a double, so that they vectorise together
};

ffi::Error Assign(ffi::ThreadPool pool, Floats costs, ffi::Result<Ints> columns) {
  const Batch batch(*columns, 1);
  const int64_t n = Axis(costs, 1);
  return WithFloatType(costs, [&](auto zero) {
    return ForRanges(pool, batch.size(), 32 * n * n, [&](int64_t begin, int64_t end) {
      Assignment assignment(n);
      for (int64_t m = begin; m < end; ++m) {
        assignment.Solve(batch.Of<decltype(zero)>(costs, m), batch.Of<int32_t>(*columns, m));
      }
    });
  });
}

inline uint32_t Column(int32_t column, int64_t n) { return std::min<uint32_t>(column, n - 1); }

// out = sum over k of weights[k] times the matrix of permutations[k]
ffi::Error CombinePermutations(ffi::ThreadPool pool, Ints permutations, Floats weights,
                               ffi::Result<Floats> out) {
  const Batch batch(*out, 2);
  const int64_t count = Axis(permutations, 2), n = Axis(permutations, 1);
  return WithFloatType(weights, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 2 * count * n, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        const int32_t* columns = batch.Of<int32_t>(permutations, m);
        const T* weight = batch.Of<T>(weights, m);
        T* sum = batch.Of<T>(*out, m);
        std::fill(sum, sum + n * n, T{0});
        for (int64_t k = 0; k < count; ++k, columns += n) {
          const T w = weight[k];
          for (int64_t i = 0; i < n && w != 0; ++i) sum[i * n + Column(columns[i], n)] += w;
        }
      }
    });
  });
}

template <typename T>
JAXCARA_VECTORISED T Trace(const T* matrix, const int32_t* columns, int32_t n) {
  T sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int32_t i = 0; i < n; ++i) sum += matrix[i * n + int32_t(Column(columns[i], n))];
  return sum;
}

// out[k] = the inner product of `matrix` with permutations[k] where used[k], and zero elsewhere
ffi::Error PermutationProducts(ffi::ThreadPool pool, Ints permutations, Flags used, Floats matrix,
                               ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t count = Axis(permutations, 2), n = Axis(permutations, 1);
  if (n * n > std::numeric_limits<int32_t>::max()) return ffi::Error::InvalidArgument("n > 46340");
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 2 * count * n, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        const int32_t* columns = batch.Of<int32_t>(permutations, m);
        const bool* wanted = batch.Of<bool>(used, m);
        const T* entries = batch.Of<T>(matrix, m);
        T* result = batch.Of<T>(*out, m);
        for (int64_t k = 0; k < count; ++k) {
          result[k] = wanted[k] ? Trace(entries, columns + k * n, n) : 0;
        }
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(assignment, Assign, .Arg<Floats>().Ret<Ints>());
JAXCARA_KERNEL(combine_permutations, CombinePermutations, .Arg<Ints>().Arg<Floats>().Ret<Floats>());
JAXCARA_KERNEL(permutation_products, PermutationProducts,
               .Arg<Ints>().Arg<Flags>().Arg<Floats>().Ret<Floats>());

}  // namespace jaxcara
