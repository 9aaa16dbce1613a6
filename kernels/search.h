// What searches share: a vector's least entry, the best row so far, and the division into tasks.
#pragma once

#include <limits>

#include "batch.h"

namespace jaxcara {

// Tracking an index does not vectorise. So this keeps the least of each of 64 interleaved lanes,
// and then searches only the lanes that hold the overall least. NaNs are passed over.
template <typename T>
static JAXCARA_VECTORISED int32_t FirstLeast(const T* values, int32_t n) {
  constexpr int32_t kLanes = 64;
  T lanes[kLanes], least = std::numeric_limits<T>::infinity();
  std::fill(lanes, lanes + kLanes, least);
  const int32_t whole = n / kLanes * kLanes;
  for (const T* block = values; block < values + whole; block += kLanes) {
#pragma omp simd
    for (int32_t k = 0; k < kLanes; ++k) lanes[k] = block[k] < lanes[k] ? block[k] : lanes[k];
  }
  for (int32_t k = 0; k < n - whole; ++k) lanes[k] = std::min(lanes[k], values[whole + k]);
  for (int32_t k = 0; k < std::min(kLanes, n); ++k) least = std::min(least, lanes[k]);
  int64_t first = n - 1;
  for (int32_t k = 0; k < std::min(kLanes, n); ++k) {
    for (int64_t i = k; i < first && lanes[k] == least; i += kLanes) {
      if (values[i] == least) first = i;
    }
  }
  return first;
}

// The least product so far. The first row wins a tie, and NaNs never win.
template <typename T>
struct Best {
  T product = std::numeric_limits<T>::infinity();
  int32_t row = 0;

  void Offer(T other, int32_t other_row) {
    if (other <= product && (other < product || other_row < row)) product = other, row = other_row;
  }
};

// A task is one of `blocks` parts of the rows, for a `group` of members that share the matrix.
struct Tasks {
  int64_t members, group, blocks, cost;
};

// Calls search(block, first member, number of members, their records) for every task, and writes
// each member's best row to `out`.
template <typename T, typename Search>
ffi::Error SearchInTasks(ffi::ThreadPool& pool, const Tasks& tasks, int32_t* out, Search search) {
  const int64_t members = tasks.members, groups = (members + tasks.group - 1) / tasks.group;
  std::vector<Best<T>> found(tasks.blocks * members);
  const auto run = [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      const int64_t b = i % tasks.blocks, m = i / tasks.blocks * tasks.group;
      search(b, m, std::min(tasks.group, members - m), &found[b * members + m]);
    }
  };
  ffi::Error error = ForRanges(pool, groups * tasks.blocks, tasks.cost, run);
  for (int64_t m = 0; m < members; ++m) {
    for (int64_t b = 1; b < tasks.blocks; ++b) {
      found[m].Offer(found[b * members + m].product, found[b * members + m].row);
    }
    out[m] = found[m].row;
  }
  return error;
}

}  // namespace jaxcara
