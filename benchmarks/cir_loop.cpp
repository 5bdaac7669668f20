// CIRSplitting("linear") for a = b = sigma = y0 = T = 1, on one thread.
// Arguments: paths and steps. Prints the seconds taken and the mean at T.
// Compile with -Dreal=double -Dengine=std::mt19937_64, or float and std::mt19937.
#include <chrono>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>

int main(int, char** argv) {
  const int paths = std::atoi(argv[1]), steps = std::atoi(argv[2]);
  const double h = 1.0 / steps, edge = (3 - std::sqrt(3.0)) / 6, level = 0.75;
  const real outer = std::exp(-edge * h), inner = std::exp(-(1 - 2 * edge) * h);
  const real outer_gain = level * (1 - outer), inner_gain = level * (1 - inner);
  engine generator(0);
  // The two noise pieces are independent, of variance h / 2. Each enters times sigma / 2.
  std::normal_distribution<real> noise(0, std::sqrt(h / 2) / 2);

  const auto start = std::chrono::steady_clock::now();
  double total = 0;
  for (int path = 0; path < paths; ++path) {
    real y = 1;
    for (int step = 0; step < steps; ++step) {
      real root = std::sqrt(outer * y + outer_gain) + noise(generator);
      root = std::sqrt(inner * root * root + inner_gain) + noise(generator);
      y = outer * root * root + outer_gain;
    }
    total += y;
  }
  const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
  std::printf("%g %g\n", taken.count(), total / paths);
}
