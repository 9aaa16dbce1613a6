// Sorting, pool-adjacent-violators, and the projections onto a permutahedron that they give.
//
// A block holds its sums relative to its first entry, in double. So a large offset or a tiny
// strength rounds nothing away, and a block of one comes out exact.
#include <cmath>
#include <limits>

#include "sort.h"

namespace jaxcara {
namespace {

// Pools entries [0, n) into blocks, and calls emit(block, end) for each.
template <typename Block, typename Make, typename Emit>
void Pool(int32_t n, double rate, Make make, Emit emit) {
  const Scratch<Block, Block> scratch(n);
  Block* stack = scratch.data;
  int32_t size = 0;
  for (int32_t i = 0; i < n; ++i) {
    Block top = make(i);
    while (size > 0 && top.Joins(stack[size - 1], rate)) --size;
    stack[size++] = top;
  }
  for (int32_t b = 0; b < size; ++b) emit(stack[b], b + 1 < size ? stack[b + 1].start : n);
}

// (a - b) * rate, where ties stay ties even if they or the rate are infinite.
inline double Gap(double a, double b, double rate) { return a == b ? 0 : (a - b) * rate; }

// A block whose level, anchor * rate + total / weight, must increase from block to block.
template <bool kPoolsTies>
struct MeanBlock {
  double anchor, total, weight;
  int32_t start;

  // Takes over the block on the left if their levels are out of order.
  bool Joins(const MeanBlock& left, double rate) {
    const double shifted = total + Gap(anchor, left.anchor, rate) * weight;
    const double mine = shifted * left.weight, theirs = left.total * weight;
    if (!(kPoolsTies ? mine <= theirs : mine < theirs)) return false;
    *this = {left.anchor, left.total + shifted, left.weight + weight, left.start};
    return true;
  }
};

// A block whose level, log(sum of values) - log(sum of exp(-key * rate)), must increase.
struct EntropicBlock {
  double anchor, mass, log_value, values;  // both sums are relative to their first terms
  int32_t start;

  bool Joins(const EntropicBlock& left, double rate) {
    const double gap = Gap(anchor, left.anchor, rate), drop = Gap(log_value, left.log_value, 1);
    if (!(values * left.mass * std::exp(gap + drop) < left.values * mass)) return false;
    *this = {left.anchor, left.mass + mass * std::exp(-gap), left.log_value,
             left.values + values * std::exp(drop), left.start};
    return true;
  }
};

// One projection: keys are the negated scores in ascending order, and values descend.
template <typename T>
struct Projection {
  const typename Sorter<T>::Item* keys;
  const T* values;
  double rate;
  int32_t n;
  T* point;
  int32_t* labels;

  void Write(int32_t i, int32_t start, double x) const {
#if defined(__GNUC__)
    if (n > 1 << 16 && i + 16 < n) {  // these writes land all over arrays that outgrow the cache
      __builtin_prefetch(point + keys[i + 16].index, 1);
      __builtin_prefetch(labels + keys[i + 16].index, 1);
    }
#endif
    point[keys[i].index] = T(x);
    labels[keys[i].index] = start;
  }

  void Euclidean() const {
    using Block = MeanBlock<false>;
    const auto make = [&](int32_t i) { return Block{keys[i].value(), values[i], 1, i}; };
    Pool<Block>(n, rate, make, [&](const Block& block, int32_t end) {
      const double level = block.total / block.weight;
      for (int32_t i = block.start; i < end; ++i) {
        Write(i, block.start, level - Gap(keys[i].value(), block.anchor, rate));
      }
    });
  }

  // If `logarithmic`, both the values and the point are logarithms.
  void Entropic(bool logarithmic) const {
    const auto make = [&](int32_t i) {
      const double value = values[i];
      return EntropicBlock{keys[i].value(), 1, logarithmic ? value : std::log(value), 1, i};
    };
    Pool<EntropicBlock>(n, rate, make, [&](const EntropicBlock& block, int32_t end) {
      const double first = values[block.start], ratio = block.values / block.mass;
      const double level = logarithmic ? first + std::log(ratio) : first * ratio;
      for (int32_t i = block.start; i < end; ++i) {
        const double gap = Gap(keys[i].value(), block.anchor, rate);
        Write(i, block.start, logarithmic ? level - gap : level * std::exp(-gap));
      }
    });
  }
};

enum Kind : int32_t { kEuclidean, kEntropic, kLogEntropic };

ffi::Error Project(ffi::ThreadPool pool, Floats scores, Floats values, Floats strength, Ints kind,
                   ffi::Result<Floats> point, ffi::Result<Ints> labels, ffi::Result<Ints> order) {
  const Batch batch(*point, 1);
  const int32_t n = Axis(scores, 1), chosen = kind.typed_data()[0];
  return WithFloatType(scores, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 64 * int64_t{n}, [&](int64_t begin, int64_t end) {
      Sorter<T> sorter(n);
      for (int64_t m = begin; m < end; ++m) {
        const Projection<T> row{sorter.Sort(batch.Of<T>(scores, m), -1), batch.Of<T>(values, m),
                                1 / std::abs(double{*batch.Of<T>(strength, m)}), n,
                                batch.Of<T>(*point, m), batch.Of<int32_t>(*labels, m)};
        chosen == kEuclidean ? row.Euclidean() : row.Entropic(chosen == kLogEntropic);
        int32_t* indices = batch.Of<int32_t>(*order, m);
        for (int32_t i = 0; i < n; ++i) indices[i] = row.keys[i].index;
        const T last = row.keys[n - 1].value();
        if (last != last) std::fill(row.point, row.point + n, last);
      }
    });
  });
}

ffi::Error Isotonic(ffi::ThreadPool pool, Floats values, Floats weights, ffi::Result<Floats> fit,
                    ffi::Result<Ints> labels) {
  const Batch batch(*fit, 1);
  const int32_t n = Axis(values, 1);
  return WithFloatType(values, [&](auto zero) {
    using T = decltype(zero);
    using Block = MeanBlock<true>;  // pooling ties also pools every weight of zero
    return ForRanges(pool, batch.size(), 16 * int64_t{n}, [&](int64_t begin, int64_t end) {
      for (int64_t m = begin; m < end; ++m) {
        const T *y = batch.Of<T>(values, m), *w = batch.Of<T>(weights, m);
        T* x = batch.Of<T>(*fit, m);
        int32_t* label = batch.Of<int32_t>(*labels, m);
        const auto make = [&](int32_t i) { return Block{y[i], 0, w[i], i}; };
        T floor = -std::numeric_limits<T>::infinity();  // keeps rounding from breaking the order
        Pool<Block>(n, 1, make, [&](const Block& block, int32_t stop) {
          floor = std::max(T(block.anchor + block.total / block.weight), floor);
          std::fill(x + block.start, x + stop, floor);
          std::fill(label + block.start, label + stop, block.start);
        });
      }
    });
  });
}

ffi::Error BlockMeans(ffi::ThreadPool pool, Floats values, Ints labels, ffi::Result<Floats> means) {
  const Batch batch(*means, 1);
  const uint32_t n = Axis(values, 1);
  struct Sum {
    double total, count;
  };
  return WithFloatType(values, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 8 * int64_t{n}, [&](int64_t begin, int64_t end) {
      const Scratch<Sum, Sum> sums(n);
      for (int64_t m = begin; m < end; ++m) {
        const T* x = batch.Of<T>(values, m);
        const uint32_t* label = batch.Of<uint32_t>(labels, m);
        T* mean = batch.Of<T>(*means, m);
        const auto of = [&](uint32_t i) -> Sum& { return sums.data[std::min(label[i], n - 1)]; };
        std::fill(sums.data, sums.data + n, Sum{0, 0});
        for (uint32_t i = 0; i < n; ++i) of(i).total += x[i], of(i).count += 1;
        for (uint32_t i = 0; i < n; ++i) mean[i] = T(of(i).total / of(i).count);
      }
    });
  });
}

ffi::Error Argsort(ffi::ThreadPool pool, Floats values, ffi::Result<Ints> order) {
  const Batch batch(*order, 1);
  const int32_t n = Axis(values, 1);
  return WithFloatType(values, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 32 * int64_t{n}, [&](int64_t begin, int64_t end) {
      Sorter<T> sorter(n);
      for (int64_t m = begin; m < end; ++m) {
        const auto* items = sorter.Sort(batch.Of<T>(values, m), 1);
        int32_t* indices = batch.Of<int32_t>(*order, m);
        for (int32_t i = 0; i < n; ++i) indices[i] = items[i].index;
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(argsort, Argsort, .Arg<Floats>().Ret<Ints>());
JAXCARA_KERNEL(block_means, BlockMeans, .Arg<Floats>().Arg<Ints>().Ret<Floats>());
JAXCARA_KERNEL(isotonic, Isotonic, .Arg<Floats>().Arg<Floats>().Ret<Floats>().Ret<Ints>());
JAXCARA_KERNEL(project, Project,
               .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Ints>()
               .Ret<Floats>().Ret<Ints>().Ret<Ints>());

}  // namespace jaxcara
