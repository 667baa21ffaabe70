// The interface of every kernel: its operands, options and results, by name.
//
// A kernel maps items to items. Each array has batch axes, which broadcast, and then the axes of
// one item, written here as a string: a digit is a fixed length, and a letter is a length that all
// arrays of a call must agree on. N counts points or frames, D is the dimension of space, and Q
// stands for the axes of a quaternion in that dimension, or K for its numbers along one axis.
// _core/signatures.py tells the array libraries the same.
#pragma once

#include <stdexcept>
#include <string_view>

namespace quatjax {

struct Call;

constexpr int kMostOperands = 18, kMostOptions = 4, kMostResults = 17;

// kReal is float32 or float64, and the same for all arrays of a call.
enum class Kind { kReal, kBool, kIndex };
enum class Presence { kRequired, kOptional };

struct Parameter {
  std::string_view name, axes = "";
  Kind kind = Kind::kReal;
  Presence presence = Presence::kRequired;
};

// The place of `name` in a list, or -1.
template <int Size>
constexpr int place_of(std::string_view name, const Parameter (&list)[Size]) {
  for (int i = 0; i < Size && !list[i].name.empty(); ++i) {
    if (list[i].name == name) return i;
  }
  return -1;
}

struct Signature {
  std::string_view name;
  void (*run)(const Call&);
  Parameter operands[kMostOperands], options[kMostOptions], results[kMostResults];

  // Kernels use these in constant expressions, so a wrong name does not compile.
  constexpr int operand(std::string_view name) const { return known(place_of(name, operands)); }
  constexpr int option(std::string_view name) const { return known(place_of(name, options)); }
  constexpr int result(std::string_view name) const { return known(place_of(name, results)); }

  static constexpr int known(int place) {
    return place >= 0 ? place : throw std::logic_error("the signature has no such name");
  }
};

void fit_points(const Call& call);
void pull_back_points(const Call& call);
void fit_segments(const Call& call);
void pull_back_segments(const Call& call);
void pull_back_rotation(const Call& call);
void pull_back_frames(const Call& call);
void median_sums(const Call& call);
void transform_points(const Call& call);
void nearest_rotation(const Call& call);
void eigensystem(const Call& call);
void frame_sums(const Call& call);
void fit_frames(const Call& call);
void pairwise_rmsd(const Call& call);
void search_fit(const Call& call);

constexpr Parameter kPointWeights = {"weights", "N", Kind::kReal, Presence::kOptional};
constexpr Parameter kPointMask = {"mask", "N", Kind::kBool, Presence::kOptional};
// Left out, every mobile frame is the identity.
constexpr Parameter kMobileFrames = {"mobile", "N4", Kind::kReal, Presence::kOptional};

inline constexpr Signature kFitPoints = {
    "fit_points",
    fit_points,
    {{"mobile", "ND"}, {"target", "ND"}, kPointWeights, kPointMask},
    {{"fit"}, {"center"}, {"scale"}, {"mirror"}},
    {{"rmsd"}, {"rotation", "DD"}, {"translation", "D"}, {"scale"}, {"quaternion", "Q"}, {"score"},
     {"gap"}, {"valid", "", Kind::kBool}, {"reflected", "", Kind::kBool}, {"moved", "ND"},
     {"weight"}, {"mobile_centroid", "D"}, {"target_centroid", "D"}, {"mobile_square"},
     {"target_square"}, {"covariance", "DD"}, {"mean_square"}}};

// The cotangent of a result, or nothing where that is 0.
constexpr Parameter cotangent(std::string_view name, std::string_view axes = "") {
  return {name, axes, Kind::kReal, Presence::kOptional};
}

// Its results are for each item, also where the batch shares an operand.
inline constexpr Signature kPullBackPoints = {
    "pull_back_points",
    pull_back_points,
    {{"mobile", "ND"}, {"target", "ND"}, kPointWeights, kPointMask, {"rotation", "DD"}, {"scale"},
     {"rmsd"}, cotangent("moved_bar", "ND"), cotangent("rotation_bar", "DD"),
     cotangent("translation_bar", "D"), cotangent("scale_bar"), cotangent("rmsd_bar"),
     cotangent("mean_square_bar"), cotangent("score_bar"),
     {"quaternion", "K", Kind::kReal, Presence::kOptional}, cotangent("quaternion_bar", "K")},
    {{"center"}, {"scale"}},
    {{"mobile_bar", "ND"}, {"target_bar", "ND"}, {"weights_bar", "N"}}};

// The two kernels above for a ragged batch. "segments" holds each point's fit, and "slots" has
// only its length S, the number of fits. All else keeps its place.
constexpr Parameter kSegmentIds = {"segments", "N", Kind::kIndex};
constexpr Parameter kSegmentSlots = {"slots", "S", Kind::kBool};

inline constexpr Signature kFitSegments = {
    "fit_segments",
    fit_segments,
    {{"mobile", "ND"}, {"target", "ND"}, kPointWeights, kPointMask, kSegmentIds, kSegmentSlots},
    {{"fit"}, {"center"}, {"scale"}, {"mirror"}},
    {{"rmsd", "S"}, {"rotation", "SDD"}, {"translation", "SD"}, {"scale", "S"}, {"quaternion", "SQ"},
     {"score", "S"}, {"gap", "S"}, {"valid", "S", Kind::kBool}, {"reflected", "S", Kind::kBool},
     {"moved", "ND"}, {"weight", "S"}, {"mobile_centroid", "SD"}, {"target_centroid", "SD"},
     {"mobile_square", "S"}, {"target_square", "S"}, {"covariance", "SDD"}, {"mean_square", "S"}}};

inline constexpr Signature kPullBackSegments = {
    "pull_back_segments",
    pull_back_segments,
    {{"mobile", "ND"}, {"target", "ND"}, kPointWeights, kPointMask, {"rotation", "SDD"},
     {"scale", "S"}, {"rmsd", "S"}, cotangent("moved_bar", "ND"), cotangent("rotation_bar", "SDD"),
     cotangent("translation_bar", "SD"), cotangent("scale_bar", "S"), cotangent("rmsd_bar", "S"),
     cotangent("mean_square_bar", "S"), cotangent("score_bar", "S"),
     {"quaternion", "SK", Kind::kReal, Presence::kOptional}, cotangent("quaternion_bar", "SK"),
     kSegmentIds, kSegmentSlots},
    {{"center"}, {"scale"}},
    {{"mobile_bar", "ND"}, {"target_bar", "ND"}, {"weights_bar", "N"}}};

inline constexpr Signature kTransformPoints = {
    "transform_points",
    transform_points,
    {{"points", "ND"}, {"rotation", "DD"}, {"translation", "D"}, {"scale"}},
    {},
    {{"moved", "ND"}}};

inline constexpr Signature kNearestRotation = {
    "nearest_rotation",
    nearest_rotation,
    {{"matrix", "DD"}},
    {},
    {{"quaternion", "Q"}, {"rotation", "DD"}, {"score"}, {"gap"}}};

inline constexpr Signature kPullBackRotation = {
    "pull_back_rotation",
    pull_back_rotation,
    {{"matrix", "DD"}, {"rotation", "DD"}, {"quaternion", "K", Kind::kReal, Presence::kOptional},
     cotangent("rotation_bar", "DD"), cotangent("quaternion_bar", "K"), cotangent("score_bar")},
    {{"unit"}},
    {{"matrix_bar", "DD"}}};

inline constexpr Signature kEigensystem = {
    "eigensystem", eigensystem, {{"matrix", "44"}}, {}, {{"values", "4"}, {"vector", "4"}}};

inline constexpr Signature kFrameSums = {
    "frame_sums",
    frame_sums,
    {kMobileFrames, {"target", "N4"}, kPointWeights, kPointMask,
     {"estimate", "4", Kind::kReal, Presence::kOptional}},
    {},
    {{"scatter", "44"}, {"weight"}, {"square_angle"}, {"gradient", "3"}, {"hessian", "33"}}};

inline constexpr Signature kMedianSums = {
    "median_sums",
    median_sums,
    {kMobileFrames, {"target", "N4"}, kPointWeights, kPointMask, {"estimate", "4"}},
    {},
    {{"angle"}, {"apex", "3"}, {"apex_weight"}, {"pull", "3"}, {"hessian", "33"}, {"stiffness"}}};

inline constexpr Signature kFitFrames = {
    "fit_frames",
    fit_frames,
    {kMobileFrames, {"target", "N4"}, kPointWeights, kPointMask},
    {},
    {{"rmsd"}, {"rotation", "33"}, {"translation", "3"}, {"scale"}, {"quaternion", "4"}, {"score"},
     {"gap"}, {"valid", "", Kind::kBool}, {"reflected", "", Kind::kBool}, {"mean_square"}}};

// For every measure: the matrix measure, unless an option names another.
inline constexpr Signature kPullBackFrames = {
    "pull_back_frames",
    pull_back_frames,
    {kMobileFrames, {"target", "N4"}, kPointWeights, kPointMask, {"quaternion", "4"}, {"rmsd"},
     cotangent("rotation_bar", "33"), cotangent("translation_bar", "3"), cotangent("scale_bar"),
     cotangent("quaternion_bar", "4"), cotangent("rmsd_bar"), cotangent("mean_square_bar"),
     cotangent("score_bar")},
    {{"chord"}, {"geodesic"}, {"median"}},
    {{"mobile_bar", "N4"}, {"target_bar", "N4"}, {"weights_bar", "N"}}};

// An item is one frame, and its result is its row of the table.
inline constexpr Signature kPairwiseRmsd = {
    "pairwise_rmsd",
    pairwise_rmsd,
    {{"rows", "N3"}, {"columns", "MN3"}, kPointWeights, kPointMask},
    {{"symmetric"}},
    {{"rmsd", "M"}}};

inline constexpr Signature kSearchFit = {
    "search_fit",
    search_fit,
    {{"mobile", "N3"}, {"target", "N3"}, kPointMask, {"radius"}, {"seeds", "S6"}, {"plan", "P6"}},
    {{"smooth"}, {"triples"}, {"scale"}},
    {{"weights", "N"}}};

inline constexpr const Signature* kSignatures[] = {
    &kFitPoints, &kPullBackPoints, &kTransformPoints, &kNearestRotation, &kEigensystem,
    &kFrameSums, &kMedianSums,     &kFitFrames,       &kPairwiseRmsd,    &kPullBackFrames,
    &kPullBackRotation, &kFitSegments, &kPullBackSegments, &kSearchFit};

}  // namespace quatjax
