/* Enough of OpenCL C, in CUDA's words, for nvcc to compile a kernel and count its registers. */

#include <float.h>
#include <limits.h>

typedef unsigned int uint;
typedef unsigned long ulong;

#define INLINE static __device__ __forceinline__
#define __kernel extern "C" __global__
#define __global
/* A pointer needs no address space here. The benchmark marks the arrays themselves as shared. */
#define __local
#define get_local_id(axis) threadIdx.x
#define get_group_id(axis) blockIdx.x
#define get_global_id(axis) (blockIdx.x * blockDim.x + threadIdx.x)
#define get_global_size(axis) (gridDim.x * blockDim.x)
#define barrier(fence) __syncthreads()
#define atomic_max atomicMax
#define atomic_or atomicOr
#define as_long __double_as_longlong
#define as_double __longlong_as_double
#define rotate(x, by) __funnelshift_l(x, x, by)
