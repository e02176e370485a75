"""The sampler of joints, which is built for lists of a million features.

The engine's `competing_modes` can estimate the same curves. On two of Gong's ten-defect joints, once compiled, it
takes 17 and 65 times the CPU time of this kernel, for a COV that is no smaller. It also compiles again, for 15 s,
for each number of features, where one compiled kernel serves every joint of up to 256. Both figures are from
`python -m benchmarks.joint_kernel`.

The gain comes from what a general method cannot assume. The model error and the depth error of a leak are
integrated exactly, samples go to the years that need them, and the arithmetic is float32 on tables. The
distributions in those tables and the compiler's options are the engine's.

In the order in which an assessment uses them:

    quantiles, model_arrays   a `JointModel` as tables and weights
    batch                     some whole joints as one table
    strata                    the ways in which a joint's life can end
    margins, design_points    the two limit states, and the search for their design points, in NumPy or JAX
    compiled_search           that search on the device
    first_failures, proposal  the design points of each stratum, and a mixture density around them
    sampler                   running sums for the strata, and the cross-entropy step
    launch, folds             the compiled kernels, laid out for a CPU or for a GPU
    estimators                the weights of the samples of one block
    block, physics            those samples, and the sizes and capacity of a feature in each
    sobol, normals, rows      points, normal variates and array operations that XLA vectorises
"""
