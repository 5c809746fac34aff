// The model and priors of fitting/italy-2020.toml. States are counts of people, so that Stan's
// default solver tolerances are accurate enough.
functions {
  vector field(real t, vector y, real beta, real zeta, real epsilon, real k, data real people) {
    real new_cases = beta * y[1] * y[2] / (people + zeta * y[3]);
    return [-new_cases, new_cases - y[2] / 7, epsilon * (k * y[2] - y[3])]';
  }
}
data {
  int days;
  array[days] int cases;
  real people;
  // With the identity this is the usual unconstrained scale. With the Cholesky factor of the
  // posterior covariance it amounts to a dense metric, which PyStan does not offer.
  vector[6] centre;
  matrix[6, 6] root;
}
transformed data {
  array[days] real times = linspaced_array(days, 1, days);
}
parameters {
  vector[6] x;
}
transformed parameters {
  vector[6] z = centre + root * x;
}
model {
  real k = inv_logit(z[4]);
  vector[3] start = people * [1 - exp(z[5]), exp(z[5]), 0]';
  // The default tolerances. With the default limit on steps, wild proposals stall the warm-up.
  array[days] vector[3] y = ode_rk45_tol(
    field, start, 0, times, 1e-6, 1e-6, 500, exp(z[1]), exp(z[2]), exp(z[3]), k, people
  );
  vector[days + 1] susceptible = append_row(start[1], to_vector(y[:, 1]));
  z[1] ~ normal(log(0.4), 0.5);
  z[2] ~ normal(log(1000), 2);
  z[3] ~ normal(-log(7), 1.5);
  target += 15 * log(k) + 85 * log1m(k);
  z[5] ~ normal(log(1e-5), 2);
  z[6] ~ normal(log(20), 1);
  cases ~ neg_binomial_2(k * (susceptible[:days] - susceptible[2:]), exp(z[6]));
}
