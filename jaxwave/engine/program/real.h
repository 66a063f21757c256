/* The numbers that printed functions take and return, in C and in OpenCL alike. */

/* A number, and its tangent if the loop carries those. In an adjoint, cotangents are `real` too. */
#if TANGENT
typedef struct { vec value, tangent; } real;
#define PARTWISE(f) ((real){f(value), f(tangent)})
#else
typedef struct { vec value; } real;
#define PARTWISE(f) ((real){f(value)})
#endif

#define F(part) a.part + b.part
INLINE real plus(real a, real b) { return PARTWISE(F); }
#undef F
#define F(part) a.part - b.part
INLINE real minus(real a, real b) { return PARTWISE(F); }
#undef F
#define F(part) factor * a.part
INLINE real scaled(scalar factor, real a) { return PARTWISE(F); }
#undef F
