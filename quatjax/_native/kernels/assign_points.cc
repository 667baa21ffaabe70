// The order of the mobile blocks with the least RMSD: all orders if they are few, and else
// assignments and fits in turn, from many starts. _analysis/assign/ defines it.
#include <unordered_set>

#include "kernels/assign/starts.h"
#include "kernels/call.h"

namespace quatjax {
namespace {

constexpr int kMobile = kAssignPoints.operand("mobile"), kTarget = kAssignPoints.operand("target"),
              kWeights = kAssignPoints.operand("weights"), kMask = kAssignPoints.operand("mask"),
              kReach = kAssignPoints.operand("reach");
constexpr int kLabels[2] = {kAssignPoints.operand("labels"), kAssignPoints.operand("target_labels")};
constexpr int kBlock = kAssignPoints.option("block"), kFit = kAssignPoints.option("fit"),
              kMirror = kAssignPoints.option("mirror"), kLocal = kAssignPoints.option("local"),
              kPartial = kAssignPoints.option("partial");
constexpr int kOrder = kAssignPoints.result("order");

// These are explained in limits.py.
constexpr int64_t kMostListed = 5040, kMostRounds = 200, kFewestDescents = 4, kMostDescents = 32;
constexpr int64_t kRoundsOfATrial = 1, kMostSpread = 256;
constexpr double kLargeTable = 1e6, kDoubtful = 0.06, kWorkOfDescents = 5e7, kSame = 1e-13;

class Search {
 public:
  Search(bool is_fitted, bool mirror, bool is_local) : is_fitted_(is_fitted), mirror_(mirror), is_local_(is_local) {}

  Blocks blocks;

  // For each of the target's blocks its mobile one, or null if every order lacks a point that counts.
  const int* run() {
    order_.resize(blocks.count()), seen_.clear(), best_cost_ = INFINITY;
    std::iota(order_.begin(), order_.end(), 0);
    total_weight_ = std::accumulate(blocks.weights.begin(), blocks.weights.end(), 0.0), tie_ = kSame * total_weight_;
    if (!is_fitted_) return assign_in_place() ? order_.data() : nullptr;
    if (!blocks.has_reach && has_few_orders()) {
      try_all_orders();
    } else {
      // The given order comes first, and so stays where nothing is better.
      Motion of_given;
      const double given = is_local_ ? INFINITY : refit(of_given);
      record(given), descend({}, false);
      if (blocks.is_partial) descend(blocks.in_place, false);
      if (!is_local_) descend_from_starts();
      // It is a start too, unless something far better is known.
      if (given < 2 * best_cost_) descend(of_given, true);
    }
    return best_cost_ < INFINITY ? best_.data() : nullptr;
  }

 private:
  bool add_pairs(PairSums& sums) const {
    bool is_whole = true;
    for (int i = 0; i < blocks.count(); ++i) is_whole &= blocks.add_pair(i, order_[i], 1, sums);
    return is_whole;
  }

  // Where points are missing, orders differ in their weight, and the least mean square counts.
  double for_all_weight(double squares, double weight) const {
    return !blocks.is_partial ? squares : weight > 0 ? squares * (total_weight_ / weight) : INFINITY;
  }

  // A missing point costs the last mean square, which then falls until it is the least (Dinkelbach 1967).
  bool assign_in_place() {
    double square = NAN;
    for (int round = 0; round < kMostRounds; ++round) {
      forget_prices(), assign({}, square);
      PairSums sums;
      const bool is_whole = add_pairs(sums);
      if (!blocks.is_partial || blocks.is_complete || !sums.weight || is_known()) return is_whole;
      square = cost_after({}, sums) / sums.weight;
    }
    return true;
  }

  void record(double cost) {
    if (cost < best_cost_ - tie_) best_cost_ = cost, best_ = order_;
  }

  void forget_prices() {
    size_t vectors = 0;
    for (const Blocks::Kind& kind : blocks.kinds) vectors += vectors_for(kind.count);
    prices_.assign(vectors, Doubles{});
  }

  void assign(const Motion& motion, double missing_square) {
    Doubles* prices = prices_.data();
    for (const auto& kind : blocks.kinds) {
      const int width = vectors_for(kind.count);
      if (kind.count > 1) {
        if (costs_.size() < size_t(kind.count) * width) resize_interruptibly(costs_, kind.count * width);
        blocks.fill_costs(kind, motion, missing_square, costs_.data());
        assignment_.solve(costs_.data(), kind.count, prices, &order_[kind.first]);
        for (int i = 0; i < kind.count; ++i) order_[kind.first + i] += kind.first;
      }
      prices += width;
    }
  }

  // Returns the residual.
  double fit(const PairSums& sums, Motion& motion) const {
    Fits fits;
    fits.add(sums, 1);
    if (mirror_) fits.add(sums, -1);
    fits.run();
    const int lane = mirror_ && fits.residual(1) < fits.residual(0) - tie_;
    return motion = fits.motion(lane), fits.residual(lane);
  }

  // Gives the present order its motion, and returns its cost.
  double refit(Motion& motion) const {
    PairSums sums;
    if (!blocks.has_reach) {
      const bool is_whole = add_pairs(sums);
      const double residual = fit(sums, motion);
      return is_whole ? for_all_weight(residual, sums.weight) : INFINITY;
    }
    for (int i = 0; i < blocks.count(); ++i)
      blocks.add_pair(i, order_[i], blocks.cost_and_factor(i, order_[i], motion).second, sums);
    fit(sums, motion);
    double cost = 0;
    for (int i = 0; i < blocks.count(); ++i) cost += blocks.cost_and_factor(i, order_[i], motion).first;
    return cost;
  }

  // Whether an earlier descent, or this one, has come by the present order. It would go on alike.
  bool is_known() {
    uint64_t hash = 0;
    for (const auto& kind : blocks.kinds) {
      for (int i = kind.first; i < kind.first + kind.rows; ++i)
        hash = (hash ^ hash >> 29) * 0x9e3779b97f4a7c15 + order_[i] + 1;
    }
    return !seen_.insert(hash).second;
  }

  // The number of distances in the tables of one round, and of steps to solve them.
  double work() const {
    double work = 0;
    for (const auto& kind : blocks.kinds) work += double(kind.count) * (kind.count + 100) * blocks.length;
    return work;
  }

  void descend(Motion motion, bool may_give_up) {
    may_give_up = may_give_up && !blocks.has_reach && !blocks.are_chains() && work() > kLargeTable;
    forget_prices();
    double square = NAN;
    for (int round = 1; round <= kMostRounds; ++round) {
      assign(motion, square);
      // With a reach, an order's cost also depends on where its fit starts.
      const bool is_last = is_known();
      if (is_last && !blocks.has_reach) return;
      const double cost = refit(motion);
      record(cost), square = cost < INFINITY ? std::max(cost, 0.0) / total_weight_ : NAN;
      if (is_last || (may_give_up && round >= kRoundsOfATrial && cost > best_cost_ + tie_)) return;
    }
  }

  void descend_from_starts() {
    starts_.find(blocks, mirror_);
    const double affordable = kWorkOfDescents / work();
    const size_t most = std::clamp<double>(affordable, kFewestDescents, kMostDescents * (blocks.length > 1 ? 2 : 1));
    for (size_t i = 0; i < starts_.from_blocks.size() && (i < most || blocks.are_chains()); ++i) {
      descend(starts_.from_blocks[i].motion, true);
    }
    // For single points, no assignment can be better than each one's nearest neighbour.
    const bool has_bound = blocks.length == 1 && blocks.is_complete && !blocks.has_reach &&
                           std::all_of(blocks.weights.begin(), blocks.weights.end(), [](double w) { return w == 1; });
    for (size_t i = 0; i < std::min(most, starts_.from_centres.size()); ++i) {
      const Start& start = starts_.from_centres[i];
      // The ranks are sums in float32.
      if (has_bound && i && start.rank > best_cost_ - 1e-6 * blocks.count()) break;
      descend(start.motion, true);
    }
    // Between sets that differ by much of their spacing, no anchor shows the best turn.
    const int spread = 2 * int(std::min<double>(kMostSpread, affordable / 8) / 2);
    if (!spread || blocks.has_reach || best_cost_ <= kDoubtful * starts_.square_spacing() * total_weight_) return;
    for (int i = 0; i < spread * (1 + mirror_); ++i)
      descend(starts_.spread(i % spread, spread, i < spread ? 1 : -1), true);
  }

  bool has_few_orders() const {
    int64_t orders = 1;
    for (const auto& kind : blocks.kinds) {
      for (int factor = kind.count - kind.rows + 1; factor <= kind.count; ++factor) {
        if ((orders *= factor) > kMostListed) return false;
      }
    }
    return true;
  }

  // The sums of a fit add up over the pairs, so each pair's are taken once.
  void try_all_orders() {
    PairSums fixed;
    moving_.clear(), pair_sums_.clear();
    for (const auto& kind : blocks.kinds) {
      if (kind.count == 1 && !blocks.add_pair(kind.first, kind.first, 1, fixed)) return;
      for (int i = kind.first; kind.count > 1 && i < kind.first + kind.rows; ++i) {
        moving_.push_back({i, &kind, pair_sums_.size()});
        for (int j = kind.first; j < kind.first + kind.count; ++j) {
          stop_if_interrupted();
          PairSums& sums = pair_sums_.emplace_back();
          if (!blocks.add_pair(i, j, 1, sums)) sums.weight = NAN;
        }
      }
    }
    Fits fits;
    best_ = order_, listed_.clear();
    list_orders(0, fixed, fits), judge(fits);
  }

  void list_orders(size_t depth, const PairSums& sums, Fits& fits) {
    if (sums.weight != sums.weight) return;
    if (depth == moving_.size()) {
      for (int mirrored = 0; mirrored <= mirror_; ++mirrored) {
        fits.add(sums, mirrored ? -1 : 1);
        for (const Moving& row : moving_) listed_.push_back(order_[row.block]);
        if (fits.count == Fits::kMost) judge(fits);
      }
      return;
    }
    const auto [i, kind, first_sums] = moving_[depth];
    for (int other = i; other < kind->first + kind->count; ++other) {
      std::swap(order_[i], order_[other]);
      PairSums further = sums;
      further.add(pair_sums_[first_sums + order_[i] - kind->first]);
      list_orders(depth + 1, further, fits);
      std::swap(order_[i], order_[other]);
    }
  }

  void judge(Fits& fits) {
    if (fits.count) fits.run();
    for (int lane = 0; lane < fits.count; ++lane) {
      const double cost = for_all_weight(fits.residual(lane), fits.weight(lane));
      if (!(cost < best_cost_ - tie_)) continue;
      best_cost_ = cost;
      for (size_t k = 0; k < moving_.size(); ++k) best_[moving_[k].block] = listed_[lane * moving_.size() + k];
    }
    fits.count = 0, listed_.clear();
  }

  struct Moving {
    int block;
    const Blocks::Kind* kind;
    size_t first_sums;
  };

  const bool is_fitted_, mirror_, is_local_;
  Assignment assignment_;
  Starts starts_;
  std::vector<Doubles> costs_, prices_;
  std::vector<int> order_, best_, listed_;
  std::unordered_set<uint64_t> seen_;
  std::vector<Moving> moving_;
  std::vector<PairSums> pair_sums_;
  double best_cost_, total_weight_, tie_;
};

const int64_t* labels_of(const Operand& labels, int64_t item, int64_t count, std::vector<int64_t>& copy) {
  if (!labels || labels.layout.element == Element::kInt64) return labels.item<int64_t>(item);
  copy.assign(labels.item<int32_t>(item), labels.item<int32_t>(item) + count);
  return copy.data();
}

// Gives each of the target's blocks a mobile one. Those that a partial search has left open take what
// is left: the ones that count first, and each if it can one with its labels that exists.
template <class T>
std::vector<int> completed(const GivenBlocks<T>& given, const Blocks& blocks, const int* order, int count) {
  std::vector<int> partner(count, Blocks::kBlank), open;
  std::vector<char> is_taken(count), exists(count), counts(count);
  for (const auto& kind : blocks.kinds) {
    for (int i = kind.first; i < kind.first + kind.rows; ++i) {
      const int row = blocks.given[1][i], column = partner[row] = blocks.given[0][order[i]];
      counts[row] = true;
      column == Blocks::kBlank ? open.push_back(row) : void(is_taken[column] = true);
    }
  }
  const int64_t length = blocks.length;
  for (int block = 0; block < count; ++block) {
    if (!counts[block]) open.push_back(block);
    for (int64_t k = 0; k < length; ++k) exists[block] |= !std::isnan(given.mobile[3 * (block * length + k)]);
  }
  for (const int row : open) {
    for (int column = 0, best = -1; column < count && best < 3; ++column) {
      // A block that counts must not get points of another kind.
      if (is_taken[column] || (counts[row] && exists[column])) continue;
      const int64_t* labels = given.labels[1] ? given.labels[1] + row * length : nullptr;
      const bool is_alike = !labels || std::equal(labels, labels + length, given.labels[0] + column * length);
      if (const int merit = 2 * is_alike + exists[column]; merit > best) best = merit, partner[row] = column;
    }
    is_taken[partner[row]] = true;
  }
  return partner;
}

template <class T>
void assign_each(const Call& call) {
  const int64_t size = call.length('N'), length = call.options[kBlock];
  if (length < 1 || size % length || size > 1 << 24)
    throw std::invalid_argument("assign_points: N does not suit the block");
  if (bool(call.operands[kLabels[0]]) != bool(call.operands[kLabels[1]]))
    throw std::invalid_argument("assign_points: one side has no labels");
  const int64_t grain = std::clamp<int64_t>(call.items / (16 * call.threads.count), 1, 64);
  call.threads.for_each(call.items, grain, [&](int64_t begin, int64_t end) {
    Search search(call.options[kFit], call.options[kMirror], call.options[kLocal]);
    std::vector<int64_t> copies[2];
    for (int64_t item = begin; item < end; ++item) {
      stop_if_interrupted();
      auto of = [&](int operand) { return call.operands[operand].template item<T>(item); };
      GivenBlocks<T> given = {
          of(kMobile), of(kTarget), of(kWeights), of(kReach), call.operands[kMask].item<uint8_t>(item), {}};
      for (int side = 0; side < 2; ++side)
        given.labels[side] = labels_of(call.operands[kLabels[side]], item, size, copies[side]);
      T* const out = static_cast<T*>(call.results[kOrder]) + item * size;
      std::iota(out, out + size, 0);
      const bool is_good = search.blocks.read(given, size / length, length, call.options[kFit], call.options[kPartial]);
      const int* order = is_good ? search.run() : nullptr;
      if (!order) continue;
      const Blocks& blocks = search.blocks;
      auto pair = [&](int64_t row, int64_t column) {
        std::iota(out + row * length, out + (row + 1) * length, column * length);
      };
      if (blocks.is_partial) {
        const std::vector<int> partners = completed(given, blocks, order, size / length);
        for (size_t row = 0; row < partners.size(); ++row) pair(row, partners[row]);
      } else {
        for (int i = 0; i < blocks.count(); ++i) pair(blocks.given[1][i], blocks.given[0][order[i]]);
      }
    }
  });
}

}  // namespace

void assign_points(const Call& call) { call.float64 ? assign_each<double>(call) : assign_each<float>(call); }

}  // namespace quatjax
