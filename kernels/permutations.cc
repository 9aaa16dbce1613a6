// The assignment problem, and products with permutation matrices held as their columns.
#include <cmath>
#include <cstring>
#include <limits>
#include <numeric>

#include "batch.h"

namespace jaxcara {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

// Relaxes the open columns through one row, and returns the key of the closest open column.
//
// A nonnegative double orders as its bits do. A key is those bits with the column's tag in place
// of the lowest few, so that one integer minimum finds the column. A closed column has a barrier
// of infinity, which keeps the loop free of branches.
JAXCARA_VECTORISED int64_t Relax(const double* costs, const double* prices, const double* barriers,
                                 const int64_t* tags, int64_t tag_mask, double base, int64_t row,
                                 int64_t width, double* distances, int64_t* parents) {
  int64_t least = std::numeric_limits<int64_t>::max();
#pragma GCC ivdep
  for (int64_t j = 0; j < width; ++j) {
    const double through = base + costs[j] - prices[j] + barriers[j], known = distances[j];
    const int64_t parent = parents[j];
    const double distance = through < known ? through : known, open = distance + barriers[j];
    parents[j] = through < known ? row : parent;
    distances[j] = distance;
    int64_t bits;
    std::memcpy(&bits, &open, sizeof bits);
    least = std::min(least, (bits & ~tag_mask) | tags[j]);
  }
  return least;
}

// Shortest augmenting paths, after Jonker and Volgenant's column reduction.
class Assignment {
 public:
  explicit Assignment(int32_t n)
      : n_(n), width_((n + 7) / 8 * 8), costs_(int64_t{n} * n + 8), prices_(width_),
        distances_(width_), barriers_(width_), parents_(width_), tags_(width_), owners_(n) {
    while (taken_ < width_) taken_ *= 2;
  }

  template <typename T>
  void Solve(const T* costs, int32_t* columns) {
    Load(costs);
    std::fill(columns, columns + n_, -1);
    std::iota(tags_.begin(), tags_.end(), 0);
    Reset();
    std::fill(prices_.begin(), prices_.end(), 0.0);
    for (int32_t row = 0; row < n_; ++row) RelaxThrough(row, 0);
    std::copy_n(distances_.begin(), n_, prices_.begin());  // each column's least cost
    for (int32_t j = 0; j < n_; ++j) {
      if (columns[parents_[j]] < 0) Take(columns[parents_[j]] = j);
    }
    for (int32_t row = 0; row < n_; ++row) {
      if (columns[row] < 0) Augment(row, columns);
    }
  }

 private:
  // Scales the costs into [-1, 1]. Others become finite, so that every search ends.
  template <typename T>
  JAXCARA_VECTORISED void Load(const T* costs) {
    const int64_t size = int64_t{n_} * n_;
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

  // The padding stays closed.
  void Reset() {
    std::fill(distances_.begin(), distances_.end(), kInfinity);
    std::fill(barriers_.begin(), barriers_.begin() + n_, 0.0);
    std::fill(barriers_.begin() + n_, barriers_.end(), kInfinity);
  }

  // Gives a column to its parent. Its tag then loses ties to free columns, which end a search.
  void Take(int32_t column) {
    owners_[column] = parents_[column];
    tags_[column] |= taken_;
  }

  int32_t RelaxThrough(int64_t row, double base) {
    const int64_t key = Relax(&costs_[row * n_], prices_.data(), barriers_.data(), tags_.data(),
                              2 * taken_ - 1, base, row, width_, distances_.data(), parents_.data());
    return key & (taken_ - 1);
  }

  // Dijkstra's search from a free row. It closes a column each round, and some column is free.
  void Augment(int32_t start, int32_t* columns) {
    Reset();
    int32_t column = RelaxThrough(start, 0);
    while (tags_[column] & taken_) {
      const int64_t row = owners_[column];
      barriers_[column] = kInfinity;
      column = RelaxThrough(row, distances_[column] - costs_[row * n_ + column] + prices_[column]);
    }
    const double length = distances_[column];
    for (int32_t j = 0; j < n_; ++j) prices_[j] += barriers_[j] > 0 ? distances_[j] - length : 0;
    while (column >= 0) {
      Take(column);
      std::swap(column, columns[parents_[column]]);
    }
  }

  int32_t n_;
  int64_t width_, taken_ = 1;
  std::vector<double> costs_, prices_, distances_, barriers_;
  std::vector<int64_t> parents_, tags_;  // as wide as a double, so that they vectorise together
  std::vector<int32_t> owners_;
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
