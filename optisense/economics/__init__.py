"""How many sensors to buy, and how good.

After Demetriou, "Economic aspects of sensor selection optimization of finite and infinite
dimensional dynamical systems".
"""

from .count import fewest_sensors
from .grades import compare_grades
from .noise import matching_noise

__all__ = ["compare_grades", "fewest_sensors", "matching_noise"]
