#!/usr/bin/python3
"""A heap of small objects, which the collector walks again and again."""

from collections import Counter

rows = [{"id": row, "town": f"town {row % 997}", "sales": [row, row % 13]} for row in range(700_000)]
sales = Counter()
for row in rows:
    sales[row["town"]] += sum(row["sales"])
print(sales.most_common(3))
