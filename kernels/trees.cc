// Trees of shortest paths by Dijkstra's algorithm, and the flows that they carry.
#include <limits>
#include <numeric>

#include "batch.h"

namespace jaxcara {
namespace {

// The edges, grouped by their tail. An edge with an end that is out of range is left out.
struct Adjacency {
  struct Arc {
    int32_t head, edge;
  };
  std::vector<int32_t> first;  // The arcs of node u are those from first[u] up to first[u + 1].
  std::vector<Arc> arcs;

  void Build(const uint32_t* ends, int64_t count, int64_t n) {
    const auto is_valid = [&](int64_t e) { return ends[2 * e] < n && ends[2 * e + 1] < n; };
    first.assign(n + 2, 0);
    arcs.resize(count);
    for (int64_t e = 0; e < count; ++e) {
      if (is_valid(e)) ++first[ends[2 * e] + 2];
    }
    std::partial_sum(first.begin(), first.end(), first.begin());
    for (int32_t e = 0; e < count; ++e) {
      if (is_valid(e)) arcs[first[ends[2 * e] + 1]++] = {int32_t(ends[2 * e + 1]), e};
    }
  }
};

// A heap of nodes by distance, with four children for each parent. A node whose distance falls is
// added again, and the caller skips its older entries.
class Heap {
 public:
  struct Entry {
    double distance;
    int32_t node;
  };

  // Each entry past the end is infinitely far, so a parent always has four children to compare.
  explicit Heap(int64_t most) : entries_(most + 8, kAbsent) {}

  bool empty() const { return size_ == 0; }

  void Push(Entry entry) { Raise(size_++, entry); }

  // Moves the hole at the top down to a leaf, and fills it from there with the last entry.
  Entry Pop() {
    const Entry nearest = entries_[0], last = std::exchange(entries_[--size_], kAbsent);
    if (size_ == 0) return nearest;
    int64_t hole = 0;
    for (int64_t c = 1; c < size_; c = 4 * hole + 1) {
      const int64_t a = c + (entries_[c + 1].distance < entries_[c].distance);
      const int64_t b = c + 2 + (entries_[c + 3].distance < entries_[c + 2].distance);
      const int64_t child = a + (b - a) * (entries_[b].distance < entries_[a].distance);
      entries_[hole] = entries_[child];
      hole = child;
    }
    Raise(hole, last);
    return nearest;
  }

 private:
  void Raise(int64_t hole, Entry entry) {
    for (; hole > 0 && entry.distance < entries_[(hole - 1) / 4].distance; hole = (hole - 1) / 4) {
      entries_[hole] = entries_[(hole - 1) / 4];
    }
    entries_[hole] = entry;
  }

  static constexpr Entry kAbsent{std::numeric_limits<double>::infinity(), 0};
  std::vector<Entry> entries_;
  int64_t size_ = 0;
};

// out[v] = the last edge of a cheapest path from the origin to v, or -1 if there is no such edge
ffi::Error ShortestPathTree(ffi::ThreadPool pool, Ints edges, Floats costs, Flags through,
                            Ints origin, ffi::Result<Ints> out) {
  const Batch batch(*out, 1);
  const int64_t n = Axis(through, 1), count = Axis(edges, 2);
  return WithFloatType(costs, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 64 * (n + count), [&](int64_t begin, int64_t end) {
      Adjacency graph;
      Heap heap(count + 1);
      std::vector<double> distances;
      const uint32_t* known = nullptr;  // the edges that `graph` was built from
      for (int64_t m = begin; m < end; ++m) {
        const uint32_t *ends = batch.Of<uint32_t>(edges, m), root = *batch.Of<uint32_t>(origin, m);
        if (ends != std::exchange(known, ends)) graph.Build(ends, count, n);
        const T* cost = batch.Of<T>(costs, m);
        const bool* is_open = batch.Of<bool>(through, m);
        int32_t* tree = batch.Of<int32_t>(*out, m);
        std::fill(tree, tree + n, -1);
        if (root >= n) continue;
        distances.assign(n, std::numeric_limits<double>::infinity());
        heap.Push({distances[root] = 0, int32_t(root)});
        while (!heap.empty()) {
          const auto [distance, node] = heap.Pop();
          if (distance > distances[node]) continue;
          for (int32_t i = graph.first[node]; i < graph.first[node + 1]; ++i) {
            const auto [head, edge] = graph.arcs[i];
            // With no negative cost, each node leaves the heap once, which bounds its size.
            const double arrival = distance + std::max(cost[edge], T{0});
            if (!(arrival < distances[head])) continue;
            distances[head] = arrival, tree[head] = edge;
            if (is_open[head]) heap.Push({arrival, head});
          }
        }
      }
    });
  });
}

// out[e] = the total demand of the nodes that the tree reaches by way of edge e
ffi::Error LoadTree(ffi::ThreadPool pool, Ints edges, Ints tree, Floats demands,
                    ffi::Result<Floats> out) {
  const Batch batch(*out, 1);
  const int64_t n = Axis(tree, 1), count = Axis(edges, 2);
  return WithFloatType(demands, [&](auto zero) {
    using T = decltype(zero);
    return ForRanges(pool, batch.size(), 16 * n + count, [&](int64_t begin, int64_t end) {
      // Node n stands for the parent of a node that has none.
      std::vector<int32_t> parents(n), children, ready(n + 1);
      std::vector<double> totals(n + 1);
      for (int64_t m = begin; m < end; ++m) {
        const uint32_t *ends = batch.Of<uint32_t>(edges, m), *last = batch.Of<uint32_t>(tree, m);
        const T* demand = batch.Of<T>(demands, m);
        T* flows = batch.Of<T>(*out, m);
        std::fill(flows, flows + count, T{0});
        std::copy(demand, demand + n, totals.begin());
        children.assign(n + 1, 0);
        children[n] = 1;  // so that it is never ready
        for (int64_t v = 0; v < n; ++v) {
          parents[v] = last[v] < count ? std::min<int64_t>(ends[2 * last[v]], n) : n;
          ++children[parents[v]];
        }
        // A node is ready to pass its total to its parent once all its children have.
        int64_t size = 0;
        for (int32_t v = 0; v < n; size += children[v++] == 0) ready[size] = v;
        for (int64_t i = 0; i < size; ++i) {
          const int32_t v = ready[i], parent = parents[v];
          if (last[v] < count) flows[last[v]] = totals[v];
          totals[parent] += totals[v];
          ready[size] = parent;
          size += --children[parent] == 0;
        }
      }
    });
  });
}

}  // namespace

JAXCARA_KERNEL(shortest_path_tree, ShortestPathTree,
               .Arg<Ints>().Arg<Floats>().Arg<Flags>().Arg<Ints>().Ret<Ints>());
JAXCARA_KERNEL(load_tree, LoadTree, .Arg<Ints>().Arg<Ints>().Arg<Floats>().Ret<Floats>());

}  // namespace jaxcara
