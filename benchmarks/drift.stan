// SIRS with feedback and a random walk on log beta, whose value at the end of each week is a
// parameter. It is straight in between. RK4 in scalars, two steps a week, has the steps of
// jaxepi's filter, and is far cheaper than a call of ode_rk45 for each week.
data {
  int weeks;
  array[weeks] int cases;
  real reported; // People, times the share of infections that is reported.
  real gamma, omega;
  // Lognormal priors of beta, zeta, epsilon, I0, the walk's weekly sd and the dispersion.
  vector[6] log_median, sigma;
  // The Cholesky factor of a normal approximation amounts to a dense metric, which PyStan lacks.
  vector[6 + weeks] centre;
  matrix[6 + weeks, 6 + weeks] root;
}
transformed data {
  real h = 3.5;
}
parameters {
  vector[6 + weeks] x;
}
model {
  vector[6 + weeks] both = centre + root * x;
  vector[6] z = both[ : 6];
  vector[weeks] w = both[7 : ];
  vector[6] p = exp(z);
  real zeta = p[2], epsilon = p[3];
  real fading = 1 - exp(-7 * epsilon);
  vector[weeks + 1] walk;
  walk[1] = z[1];
  vector[weeks] infections;
  real S = 1 - p[4], I = p[4], M = 0, beta = p[1];
  for (week in 1 : weeks) {
    // The data fix beta net of the reaction, so that is what is sampled. The Jacobian is 1.
    walk[week + 1] = w[week] + log1p(zeta * fma(fading, I - M, M));
    real rise = exp((walk[week + 1] - walk[week]) / 4), total = 0;
    for (half in 1 : 2) {
      real n1 = beta * S * I / fma(zeta, M, 1);
      real s1 = omega * (1 - S - I) - n1, i1 = fma(-gamma, I, n1), m1 = epsilon * (I - M);
      real S2 = fma(h / 2, s1, S), I2 = fma(h / 2, i1, I), M2 = fma(h / 2, m1, M);
      beta *= rise;
      real n2 = beta * S2 * I2 / fma(zeta, M2, 1);
      real s2 = omega * (1 - S2 - I2) - n2, i2 = fma(-gamma, I2, n2), m2 = epsilon * (I2 - M2);
      real S3 = fma(h / 2, s2, S), I3 = fma(h / 2, i2, I), M3 = fma(h / 2, m2, M);
      real n3 = beta * S3 * I3 / fma(zeta, M3, 1);
      real s3 = omega * (1 - S3 - I3) - n3, i3 = fma(-gamma, I3, n3), m3 = epsilon * (I3 - M3);
      real S4 = fma(h, s3, S), I4 = fma(h, i3, I), M4 = fma(h, m3, M);
      beta *= rise;
      real n4 = beta * S4 * I4 / fma(zeta, M4, 1);
      real s4 = omega * (1 - S4 - I4) - n4, i4 = fma(-gamma, I4, n4), m4 = epsilon * (I4 - M4);
      S = fma(h / 6, fma(2, s2 + s3, s1 + s4), S);
      I = fma(h / 6, fma(2, i2 + i3, i1 + i4), I);
      M = fma(h / 6, fma(2, m2 + m3, m1 + m4), M);
      total = fma(h / 6, fma(2, n2 + n3, n1 + n4), total);
    }
    infections[week] = total;
  }
  z ~ normal(log_median, sigma);
  target += normal_lupdf(walk[2 : ] | walk[ : weeks], p[5]);
  cases ~ neg_binomial_2(reported * infections, p[6]);
}
generated quantities {
  vector[6] z = centre[ : 6] + root[ : 6] * x;
}
