// The row of a matrix whose product with a direction is least: the oracle of a convex hull.
#include "search.h"
#include "vectors.h"

namespace jaxcara {
namespace {

// Rows [first, last) of a matrix.
template <typename T>
struct Block {
  const T* matrix;
  int64_t width, first, last;

  // Past the end, this repeats the last row.
  const T* Row(int64_t i) const { return matrix + std::min(i, last - 1) * width; }
};

template <typename T>
void SearchOne(const Block<T>& block, const T* direction, Best<T>& best) {
  for (int64_t i = block.first; i < block.last; i += 4) {
    const T* rows[4] = {block.Row(i), block.Row(i + 1), block.Row(i + 2), block.Row(i + 3)};
    T products[4];
    FourDots(rows, direction, block.width, products);
    for (int k = 0; k < 4; ++k) best.Offer(products[k], std::min(i + k, block.last - 1));
  }
}

// Searches for many directions at once, as a matrix product does. A tile of kRows rows by kBytes
// of directions stays in registers, so each number that is loaded serves several products.
template <int kRows, int kBytes, typename T>
JAXCARA_INLINE void SearchTiles(const Block<T>& block, const T* directions, int64_t count,
                                Best<T>* best) {
  constexpr int kLanes = kBytes / sizeof(T);
  struct alignas(64) Lanes {
    T at[kLanes];
  };
  std::vector<Lanes> columns(block.width);
  for (int64_t start = 0; start < count; start += kLanes) {
    const int64_t used = std::min<int64_t>(kLanes, count - start);
    for (int64_t j = 0; j < block.width; ++j) {
      for (int64_t k = 0; k < used; ++k) columns[j].at[k] = directions[(start + k) * block.width + j];
    }
    for (int64_t i = block.first; i < block.last; i += kRows) {
      const T* rows[kRows];
      for (int r = 0; r < kRows; ++r) rows[r] = block.Row(i + r);
      T sums[kRows][kLanes] = {};
      for (int64_t j = 0; j < block.width; ++j) {
#pragma GCC unroll 16
        for (int r = 0; r < kRows; ++r) {
#pragma omp simd
          for (int k = 0; k < kLanes; ++k) sums[r][k] += rows[r][j] * columns[j].at[k];
        }
      }
      for (int r = 0; r < std::min<int64_t>(kRows, block.last - i); ++r) {
        for (int k = 0; k < used; ++k) best[start + k].Offer(sums[r][k], i + r);
      }
    }
  }
}

// The tile must match the registers, so here one source cannot serve every instruction set.
#ifdef JAXCARA_CHOOSES_INSTRUCTIONS
template <typename... Arguments>
__attribute__((target("avx512f,fma"))) void SearchAvx512(Arguments... arguments) {
  SearchTiles<6, 256>(arguments...);
}

template <typename... Arguments>
__attribute__((target("avx2,fma"))) void SearchAvx2(Arguments... arguments) {
  SearchTiles<6, 64>(arguments...);
}
#endif

template <typename... Arguments>
void SearchMany(Arguments... arguments) {
#ifdef JAXCARA_CHOOSES_INSTRUCTIONS
  if (__builtin_cpu_supports("avx512f")) return SearchAvx512(arguments...);
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return SearchAvx2(arguments...);
  }
#endif
  SearchTiles<3, 64>(arguments...);
}

ffi::Error BestRow(ffi::ThreadPool pool, Floats matrix, Floats directions, ffi::Result<Ints> out) {
  const Batch batch(*out, 0);
  const int64_t members = batch.size(), n = Axis(matrix, 2), width = Axis(matrix, 1);
  if (members == 0) return ffi::Error::Success();
  const bool shared = int64_t(matrix.element_count()) == n * width;
  const bool tiled = shared && members >= 16;
  const int64_t group = shared ? 64 : 1, groups = (members + group - 1) / group;
  // Enough blocks to share out, each long enough to repay the packing of its directions.
  const int64_t wanted = ((tiled ? 4 : 1) * pool.num_threads() + groups - 1) / groups;
  // Every other call reads backwards, and so starts on the rows that the last left in the cache.
  static std::atomic<unsigned> calls{0};
  const bool backwards = calls++ % 2;
  const int64_t blocks = std::clamp<int64_t>(n / (tiled ? 384 : 32), 1, std::max<int64_t>(wanted, 1));
  const Tasks tasks{members, group, blocks, std::min(group, members) * (n / blocks) * width / 2};
  return WithFloatType(matrix, [&](auto zero) {
    using T = decltype(zero);
    const auto search = [&](int64_t b, int64_t m, int64_t count, Best<T>* best) {
      const Block<T> block{batch.Of<T>(matrix, m), width, n * b / blocks, n * (b + 1) / blocks};
      const T* direction = batch.Of<T>(directions, m);
      if (tiled) return SearchMany(block, direction, count, best);
      // A few directions take turns on a few rows, which stay in the cache meanwhile.
      const int64_t stride = std::max<int64_t>(4096 / width / 4, 1) * 4;
      const int64_t parts = (block.last - block.first + stride - 1) / stride;
      for (int64_t p = 0; p < parts; ++p) {
        const int64_t i = block.first + (backwards ? parts - 1 - p : p) * stride;
        const Block<T> part{block.matrix, width, i, std::min(i + stride, block.last)};
        for (int64_t k = 0; k < count; ++k) SearchOne(part, direction + k * width, best[k]);
      }
    };
    return SearchInTasks<T>(pool, tasks, out->typed_data(), search);
  });
}

}  // namespace

JAXCARA_KERNEL(best_row, BestRow, .Arg<Floats>().Arg<Floats>().Ret<Ints>());

}  // namespace jaxcara
