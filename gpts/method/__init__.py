"""What gpts adds to a Gaussian process: pure functions of arrays, a file to each rule."""
