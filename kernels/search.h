// What the searches for a matrix's best row share: the record, and the division into tasks.
#pragma once

#include <limits>

#include "batch.h"

namespace jaxcara {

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
