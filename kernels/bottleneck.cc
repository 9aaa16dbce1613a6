// The permutation whose least entry is greatest, on lists of a matrix's positive entries.
#include <limits>

#include "batch.h"

namespace jaxcara {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

// Both passes match one row at a time, along a shortest augmenting path. In the first a path's
// length is set by its least entry, and in the second by the sum of its costs.
class Bottleneck {
 public:
  explicit Bottleneck(int32_t n)
      : n_(n), starts_(n + 1), owners_(n), parents_(n), prices_(n), distances_(n), held_(n) {}

  template <typename T>
  void Solve(const T* matrix, int32_t* columns) {
    const double ceiling = Load(matrix);
    double least = ceiling;
    const auto narrowest = [&](double base, int32_t, const Entry& entry) {
      return std::max(base, -entry.value);
    };
    Begin(columns);
    for (int32_t row = 0; row < n_ && least > 0; ++row) {
      least = -Augment(row, -least, narrowest, columns);
    }
    if (!(least > 0)) return Complete(columns);

    // The same cost as in primitives/bottleneck.py.
    for (Entry& entry : entries_) {
      const double share = least / entry.value;
      entry.value = share > 1 ? kInfinity : share * (1 - share);
    }
    const auto cheapest = [&](double base, int32_t from, const Entry& entry) {
      const double own = from < 0 ? 0 : held_[from] - prices_[from];
      return base + std::max(entry.value - prices_[entry.column] - own, 0.0);
    };
    Begin(columns);
    for (int32_t row = 0; row < n_; ++row) {
      const double length = Augment(row, 0, cheapest, columns);
      for (int32_t column : closed_) prices_[column] += distances_[column] - length;
    }
  }

 private:
  struct Entry {
    int32_t column;
    double value;
  };
  struct Parent {
    int32_t row;
    double value;
  };

  // Returns the least of the rows' greatest entries, which no permutation can beat.
  template <typename T>
  double Load(const T* matrix) {
    entries_.clear();
    double ceiling = std::numeric_limits<T>::max();
    for (int32_t row = 0; row < n_; ++row, matrix += n_) {
      double greatest = 0;
      for (int32_t left = 0; left < n_; left += 32) {
        const int32_t right = std::min(left + 32, n_);
        int32_t any = 0;
        for (int32_t j = left; j < right; ++j) any |= matrix[j] > 0;
        for (int32_t j = left; any && j < right; ++j) {
          if (!(matrix[j] > 0)) continue;
          entries_.push_back({j, double(matrix[j])});
          greatest = std::max<double>(greatest, matrix[j]);
        }
      }
      starts_[row + 1] = entries_.size();
      ceiling = std::min(ceiling, greatest);
    }
    return ceiling;
  }

  void Begin(int32_t* columns) {
    std::fill(columns, columns + n_, -1);
    std::fill(owners_.begin(), owners_.end(), -1);
    std::fill(prices_.begin(), prices_.end(), 0.0);
    std::fill(distances_.begin(), distances_.end(), kInfinity);
    touched_.clear();
  }

  // Dijkstra's search from a free row. Returns the length of the path, or infinity if none exists.
  template <typename Extend>
  double Augment(int32_t row, double base, Extend extend, int32_t* columns) {
    for (int32_t column : touched_) distances_[column] = kInfinity;
    touched_.clear(), closed_.clear(), heap_.clear();
    double shortest = kInfinity;  // to a free column
    int32_t end = -1;
    for (int32_t from = -1;; row = owners_[from]) {
      for (int64_t i = starts_[row]; i < starts_[row + 1] && shortest > base; ++i) {
        const int32_t column = entries_[i].column;
        const double distance = extend(base, from, entries_[i]);
        if (!(distance < distances_[column] && distance < shortest)) continue;
        distances_[column] = distance;
        parents_[column] = {row, entries_[i].value};
        touched_.push_back(column);
        if (owners_[column] < 0) {
          shortest = distance, end = column;
        } else {
          heap_.emplace_back(-distance, column);
          std::push_heap(heap_.begin(), heap_.end());
        }
      }
      if ((from = Nearest(shortest)) < 0) break;
      closed_.push_back(from);
      base = distances_[from];
    }
    while (end >= 0) {
      owners_[end] = parents_[end].row;
      held_[end] = parents_[end].value;
      std::swap(end, columns[parents_[end].row]);
    }
    return shortest;
  }

  // Takes the nearest open column off the heap, if it is nearer than `limit`.
  int32_t Nearest(double limit) {
    while (!heap_.empty() && -heap_.front().first < limit) {
      const auto [key, column] = heap_.front();
      std::pop_heap(heap_.begin(), heap_.end());
      heap_.pop_back();
      if (-key == distances_[column]) return column;
    }
    return -1;
  }

  // Gives the unmatched rows any free columns.
  void Complete(int32_t* columns) {
    for (int32_t row = 0, column = 0; row < n_; ++row) {
      if (columns[row] >= 0) continue;
      while (owners_[column] >= 0) ++column;
      columns[row] = column++;
    }
  }

  int32_t n_;
  std::vector<Entry> entries_;
  std::vector<int64_t> starts_;
  std::vector<int32_t> owners_, touched_, closed_;
  std::vector<Parent> parents_;
  std::vector<double> prices_, distances_, held_;  // `held_` is the value of a column's own entry
  std::vector<std::pair<double, int32_t>> heap_;
};

ffi::Error Widest(ffi::ThreadPool pool, Floats matrix, ffi::Result<Ints> columns) {
  const Batch batch(*columns, 1);
  const int64_t n = Axis(matrix, 1);
  return WithFloatType(matrix, [&](auto zero) {
    return ForRanges(pool, batch.size(), 32 * n * n, [&](int64_t begin, int64_t end) {
      Bottleneck bottleneck(n);
      for (int64_t m = begin; m < end; ++m) {
        bottleneck.Solve(batch.Of<decltype(zero)>(matrix, m), batch.Of<int32_t>(*columns, m));
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(bottleneck, Widest, .Arg<Floats>().Ret<Ints>());

}  // namespace jaxcara
