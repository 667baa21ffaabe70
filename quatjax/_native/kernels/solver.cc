#include "kernels/solver.h"

namespace quatjax {
namespace {

#define FOR(i, n) QJ_UNROLL for (int i = 0; i < n; ++i)

template <class F>
constexpr double kEps = std::numeric_limits<typename F::Scalar>::epsilon();
template <class F>
constexpr double kTiny = std::numeric_limits<typename F::Scalar>::min();

template <class F, int N>
QJ_INLINE F dot(const F (&a)[N], const F (&b)[N]) {
  F sum = a[0] * b[0];
  FOR(i, N - 1) sum = sum + a[i + 1] * b[i + 1];
  return sum;
}

template <class F, int N>
QJ_INLINE F normalise(F (&v)[N]) {
  const F length = sqrt(dot(v, v)), inverse = 1 / length;
  FOR(i, N) v[i] = v[i] * inverse;
  return length;
}

template <class F>
QJ_INLINE F sign(const F& x) {
  return F::where(x < 0, -1, 1);
}

// q times the pure quaternion v.
template <class F>
QJ_INLINE void times_vector(const F (&q)[4], const F (&v)[3], F (&out)[4]) {
  out[0] = -(q[1] * v[0] + q[2] * v[1] + q[3] * v[2]);
  FOR(i, 3) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    out[i + 1] = q[0] * v[i] + q[j + 1] * v[k] - q[k + 1] * v[j];
  }
}

template <class F>
QJ_INLINE void profile(const F (&e)[3][3], F (&m)[4][4]) {
  m[0][0] = e[0][0] + e[1][1] + e[2][2];
  FOR(i, 3) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    m[i + 1][i + 1] = e[i][i] - e[j][j] - e[k][k];
    m[0][i + 1] = m[i + 1][0] = e[j][k] - e[k][j];
    m[j + 1][k + 1] = m[k + 1][j + 1] = e[j][k] + e[k][j];
  }
}

// Scales to order 1 and returns the factor. Zero becomes the identity.
template <class F, int D>
QJ_INLINE F rescale(const F (&e)[D][D], F (&out)[D][D]) {
  F size = 0;
  FOR(i, D) FOR(j, D) size = max(size, abs(e[i][j]));
  const F inverse = 1 / max(size, kTiny<F>), filler = F::where(size < kTiny<F>, 1, 0);
  FOR(i, D) FOR(j, D) out[i][j] = i == j ? e[i][j] * inverse + filler : e[i][j] * inverse;
  return size;
}

// The top eigenvector of [[a, b], [b, -a]], not normalised; (1, 0) at a tie.
template <class F>
QJ_INLINE void half_angle(const F& a, const F& b, const F& radius, const F& tie, F (&out)[2]) {
  const auto tied = radius <= tie;
  const auto obtuse = a < 0;
  const F larger = radius + abs(a);
  out[0] = F::where(tied, 1, F::where(obtuse, b, larger));
  out[1] = F::where(tied, 0, F::where(obtuse, larger, b));
}

template <class F>
QJ_INLINE void perpendiculars(const F (&n)[3], F (&a)[3], F (&b)[3]) {
  const F s = sign(n[2]), k = -1 / (s + n[2]), xy = n[0] * n[1] * k;
  a[0] = 1 + s * n[0] * n[0] * k, a[1] = s * xy, a[2] = -s * n[0];
  b[0] = xy, b[1] = s + n[1] * n[1] * k, b[2] = -n[1];
}

// The row with the largest diagonal entry; the first row's counts `favour` times.
template <class F, int N>
QJ_INLINE void strongest_row(const F (&m)[N][N], double favour, F (&out)[N]) {
  F best = m[0][0] * favour;
  FOR(j, N) out[j] = m[0][j];
  FOR(i, N - 1) {
    const auto better = best < m[i + 1][i + 1];
    best = max(best, m[i + 1][i + 1]);
    FOR(j, N) out[j] = F::where(better, m[i + 1][j], out[j]);
  }
}

// The largest root of x^3 - 3x = 2h for h in [0, 1], which is 2 cos(arccos(h) / 3).
template <class F>
QJ_INLINE F cubic_root(const F& h) {
  F x = (((-0.0080708 * h + 0.0350244) * h - 0.0918439) * h + 0.3328234) * h + 1.7320609;
  FOR(step, (sizeof(typename F::Scalar) == 4 ? 1 : 2)) { x = x - (x * (x * x - 3) - 2 * h) / (3 * (x * x - 1)); }
  return x;
}

// The top eigenvector u of E E^T, and v along E^T u. Returns the top singular value.
template <class F>
QJ_INLINE F top_singular_pair(const F (&e)[3][3], F (&u)[3], F (&v)[3]) {
  F b[3][3];
  const F squares[3] = {dot(e[0], e[0]), dot(e[1], e[1]), dot(e[2], e[2])};
  F spread = 0;
  FOR(i, 3) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    b[i][i] = ((squares[i] - squares[j]) + (squares[i] - squares[k])) * (1.0 / 3);
    b[j][k] = dot(e[j], e[k]);
    spread = spread + b[i][i] * b[i][i] + 2 * b[j][k] * b[j][k];
  }
  const F inverse = F::where(spread < 1e-34, 0, 1 / sqrt(spread * (1.0 / 6)));
  FOR(i, 3) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    b[i][i] = b[i][i] * inverse;
    b[k][j] = b[j][k] = b[j][k] * inverse;
  }
  const F h = 0.5 * (b[0][0] * (b[1][1] * b[2][2] - b[1][2] * b[1][2]) +
                     b[0][1] * (2 * b[1][2] * b[0][2] - b[0][1] * b[2][2]) - b[0][2] * b[0][2] * b[1][1]);
  const F root = sign(h) * cubic_root(abs(h));

  F adjugate[3][3], apart[3];
  FOR(i, 3) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    adjugate[i][i] = (b[j][j] - root) * (b[k][k] - root) - b[j][k] * b[j][k];
    adjugate[j][k] = adjugate[k][j] = b[i][j] * b[i][k] - (b[i][i] - root) * b[j][k];
  }
  strongest_row(adjugate, 1, apart);
  normalise(apart);

  F first[3], second[3], image[3], mix[2];
  perpendiculars(apart, first, second);
  FOR(i, 3) image[i] = dot(b[i], first);
  const F along = dot(first, image) + 0.5 * root, across = dot(second, image);
  half_angle(along, across, sqrt(along * along + across * across), F(kEps<F>), mix);
  normalise(mix);
  FOR(i, 3) u[i] = F::where(h < 0, mix[0] * first[i] + mix[1] * second[i], apart[i]);
  FOR(j, 3) v[j] = u[0] * e[0][j] + u[1] * e[1][j] + u[2] * e[2][j];
  return normalise(v);
}

enum class Want { kTopValue, kTopPair, kAll };

template <Want kWant, class F>
QJ_INLINE void profile_eigensystem(const F (&covariance)[3][3], Eigensystem<F>& out, const F& tie = kTie<F>) {
  F e[3][3], u[3], v[3];
  const F size = rescale(covariance, e);
  const F centre = top_singular_pair(e, u, v);

  F outer[3][3], projector[4][4], first[4], second[4], m[4][4], image[4];
  FOR(i, 3) FOR(j, 3) outer[i][j] = u[i] * v[j];
  profile(outer, projector);
  FOR(i, 4) projector[i][i] = projector[i][i] + 1;
  strongest_row(projector, 8, first);
  normalise(first);
  times_vector(first, u, second);
  profile(e, m);
  FOR(i, 4) image[i] = dot(m[i], first);
  const F along = dot(first, image) - centre, across = dot(second, image);
  const F upper = sqrt(along * along + across * across);
  out.values[0] = (centre + upper) * size;
  if constexpr (kWant == Want::kTopValue) return;

  F mix[2];
  half_angle(along, across, upper, tie * centre, mix);
  // For a line the whole plane fits equally well. Its point nearest the identity turns least.
  if (const auto tied = upper <= tie * centre; tied.any()) {
    const auto half_turn = abs(first[0]) + abs(second[0]) < kEps<F>;
    mix[0] = F::where(tied, F::where(half_turn, 1, first[0]), mix[0]);
    mix[1] = F::where(tied, F::where(half_turn, 0, second[0]), mix[1]);
  }
  FOR(i, 4) out.vector[i] = mix[0] * first[i] + mix[1] * second[i];
  const F factor = sign(out.vector[0]) / sqrt(dot(out.vector, out.vector)) + nan_unless_finite(upper);
  FOR(i, 4) out.vector[i] = out.vector[i] * factor;
  if constexpr (kWant == Want::kTopPair) return;

  F sideways[3], unused[3], third[4];
  perpendiculars(u, sideways, unused);
  times_vector(first, sideways, third);
  FOR(i, 4) image[i] = dot(m[i], third) + centre * third[i];
  const F lower = sqrt(dot(image, image));
  out.values[1] = (centre - upper) * size;
  out.values[2] = min((lower - centre) * size, out.values[1]);
  out.values[3] = min((-lower - centre) * size, out.values[2]);
}

template <class F>
__attribute__((noinline)) void full_eigensystem(const F (&covariance)[3][3], Eigensystem<F>& out,
                                                const F& tie = kTie<F>) {
  profile_eigensystem<Want::kAll>(covariance, out, tie);
}

template <class F>
void solve_in(const F (&covariance)[2][2], Solution<F, 2>& out, bool, const F&) {
  F e[2][2];
  const F size = rescale(covariance, e);
  const F proper[2] = {e[0][0] + e[1][1], e[0][1] - e[1][0]};
  const F mirrored[2] = {e[0][0] - e[1][1], e[0][1] + e[1][0]};
  const F top = sqrt(dot(proper, proper));
  auto& q = out.quaternion;
  half_angle(proper[0], proper[1], top, F(4 * kEps<F>), q);
  const F factor = sign(q[0]) / sqrt(dot(q, q)) + nan_unless_finite(top);
  FOR(i, 2) q[i] = q[i] * factor;
  out.rotation[0][0] = out.rotation[1][1] = q[0] * q[0] - q[1] * q[1];
  out.rotation[1][0] = 2 * q[0] * q[1];
  out.rotation[0][1] = -out.rotation[1][0];
  out.score = top * size;
  out.gap = F::where(size < kTiny<F>, nan_unless_finite(top), top / (top + sqrt(dot(mirrored, mirrored))));
}

template <class F>
void solve_in(const F (&covariance)[3][3], Solution<F, 3>& out, bool with_gap, const F& tie) {
  Eigensystem<F> eigen;
  with_gap ? full_eigensystem(covariance, eigen, tie) : profile_eigensystem<Want::kTopPair>(covariance, eigen, tie);
  FOR(i, 4) out.quaternion[i] = eigen.vector[i];
  rotation_matrix(eigen.vector, out.rotation);
  out.score = eigen.values[0];
  out.gap = 0;
  if (!with_gap) return;
  out.gap = (eigen.values[0] - eigen.values[1]) / max(eigen.values[0] - eigen.values[3], kTiny<F>);
}

template <class F>
void solve_in(const F (&covariance)[4][4], Solution<F, 4>& out, bool, const F&) {
  F e[4][4], inner[3][3], m[4][4], gram[4][4];
  const F size = rescale(covariance, e);
  FOR(i, 3) FOR(j, 3) inner[i][j] = e[i + 1][j + 1];
  profile(inner, m);
  FOR(i, 4) m[i][i] = m[i][i] + e[0][0];
  FOR(i, 3) {
    const int a = i + 1, j = (i + 1) % 3 + 1, k = (i + 2) % 3 + 1;
    const F difference = e[a][0] - e[0][a], sum = e[a][0] + e[0][a];
    m[0][a] = m[0][a] + difference, m[a][0] = m[a][0] - difference;
    m[j][k] = m[j][k] - sum, m[k][j] = m[k][j] + sum;
  }
  FOR(i, 4) FOR(j, i + 1) gram[i][j] = gram[j][i] = dot(m[i], m[j]);
  Eigensystem<F> eigen;
  symmetric_eigensystem(gram, eigen);

  const auto& p = eigen.vector;
  F q[4];
  FOR(j, 4) q[j] = p[0] * m[0][j] + p[1] * m[1][j] + p[2] * m[2][j] + p[3] * m[3][j];
  out.score = normalise(q) * size;
  out.gap = F::where(size < kTiny<F>, nan_unless_finite(q[0]), 1 - eigen.values[1] / eigen.values[0]);
  FOR(i, 4) out.quaternion[i] = p[i], out.quaternion[4 + i] = q[i];

  // The rotation is x -> p x conj(q): the product of these two multiplication matrices.
  const F left[4][4] = {
      {p[0], -p[1], -p[2], -p[3]}, {p[1], p[0], -p[3], p[2]}, {p[2], p[3], p[0], -p[1]}, {p[3], -p[2], p[1], p[0]}};
  const F right[4][4] = {
      {q[0], -q[1], -q[2], -q[3]}, {q[1], q[0], q[3], -q[2]}, {q[2], -q[3], q[0], q[1]}, {q[3], q[2], -q[1], q[0]}};
  FOR(i, 4) FOR(j, 4) out.rotation[i][j] = dot(left[i], right[j]);
}

}  // namespace

// The formula alone, in cofactors, polished by one Newton step on the quartic. It is several times
// faster than the full solver, which takes over where that step cannot vouch for the root.
template <class F>
F top_eigenvalue(const F (&e)[3][3]) {
  F cofactors[3][3];
  FOR(i, 3) FOR(j, 3) {
    const int a = (i + 1) % 3, b = (i + 2) % 3, c = (j + 1) % 3, d = (j + 2) % 3;
    cofactors[i][j] = e[a][c] * e[b][d] - e[a][d] * e[b][c];
  }
  const F squares = dot(e[0], e[0]) + dot(e[1], e[1]) + dot(e[2], e[2]);
  const F minors = dot(cofactors[0], cofactors[0]) + dot(cofactors[1], cofactors[1]) + dot(cofactors[2], cofactors[2]);
  const F det = dot(e[0], cofactors[0]);

  // The largest root of x^3 - squares x^2 + minors x - det^2 is the top singular value squared.
  // Latency is the cost here, so each division runs beside a square root, not after it.
  const F third = squares * (1.0 / 3);
  const F spread = max(third * third - minors * (1.0 / 3), 1e-20 * minors), radius = sqrt(spread);
  const F skew = (third * (third * third - 0.5 * minors) + 0.5 * det * det) / (2 * spread * spread);
  const F tt = min(max(0.5 + skew * radius, 0), 1), t = sqrt(tt);
  // A Chebyshev fit of 2 cos(2 arccos(t) / 3), good to 1e-8, in its even and odd parts.
  constexpr double kEven[] = {-0.001252090679, -0.020475016861, -0.063850824366, -0.22218898554, 1.0000000075};
  constexpr double kOdd[] = {0.0073082392635, 0.039200642045, 0.10655870172, 1.1546993228};
  F even = kEven[0], odd = kOdd[0];
  FOR(i, 4) even = even * tt + kEven[i + 1];
  FOR(i, 3) odd = odd * tt + kOdd[i + 1];
  const F x = (third + radius * even) + (radius * odd) * t, top = sqrt(x), inverse = 1 / x;
  F value = top + sqrt(max(((minors - det * det * inverse) + 2 * det * top) * inverse, 0));

  const F excess = value * value - squares, slope = value * excess - 2 * det;
  const F step = (0.25 * excess * excess - 2 * value * det - minors) / slope;
  // The slope shrinks with the gap, and the step leaves an error of its square over the gap.
  const F margin = min(slope - 4e-3 * value * squares, 1e-7 * value - abs(step));
  value = value - step;
  const auto trusted = 0 < margin + nan_unless_finite(value);
  if (!(F::where(trusted, 1, 0) <= 0).any()) return value;
  Eigensystem<F> eigen;
  profile_eigensystem<Want::kTopValue>(e, eigen);
  return F::where(trusted, value, eigen.values[0]);
}

template <class F>
void symmetric_eigensystem(const F (&m)[4][4], Eigensystem<F>& out) {
  F e[3][3];
  FOR(i, 3) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    const F across = m[j + 1][k + 1] + m[k + 1][j + 1], edge = m[0][i + 1] + m[i + 1][0];
    e[i][i] = 0.25 * ((m[0][0] - m[j + 1][j + 1]) + (m[i + 1][i + 1] - m[k + 1][k + 1]));
    e[j][k] = 0.25 * (across + edge);
    e[k][j] = 0.25 * (across - edge);
  }
  full_eigensystem(e, out);
  const F mean = 0.25 * ((m[0][0] + m[1][1]) + (m[2][2] + m[3][3]));
  FOR(i, 4) out.values[i] = out.values[i] + mean;
}

template <class F, int D>
void solve(const F (&covariance)[D][D], Solution<F, D>& out, bool with_gap, const F& tie) {
  solve_in(covariance, out, with_gap, tie);
  out.gap = min(max(out.gap, 0), 1);
}

#define INSTANTIATE(F)                                                    \
  template void symmetric_eigensystem(const F(&)[4][4], Eigensystem<F>&); \
  template void solve(const F(&)[2][2], Solution<F, 2>&, bool, const F&); \
  template void solve(const F(&)[3][3], Solution<F, 3>&, bool, const F&); \
  template void solve(const F(&)[4][4], Solution<F, 4>&, bool, const F&);
INSTANTIATE(Lanes<float>)
INSTANTIATE(Lanes<double>)
template Lanes<double> top_eigenvalue(const Lanes<double> (&)[3][3]);

}  // namespace quatjax
