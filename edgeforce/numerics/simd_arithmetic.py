"""Further operations on the vectors of `simd`, lane by lane."""

from typing import Any

from numba.extending import intrinsic


def _lane_by_lane(instruction: str) -> Any:
    def typed(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return left(left, left), emit

    return intrinsic(typed)


subtract, multiply, divide = map(_lane_by_lane, ("fsub", "fmul", "fdiv"))
