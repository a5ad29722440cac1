#!/usr/bin/python3
"""A graph of dicts that grows at random, and is then searched breadth first. It takes the number of nodes."""

import random
import sys

nodes = int(sys.argv[1]) if len(sys.argv) > 1 else 150_000
pick = random.Random(1).randrange
graph: dict[int, dict[int, dict[str, int]]] = {node: {} for node in range(nodes)}
for edge in range(4 * nodes):
    one, other = pick(nodes), pick(nodes)
    graph[one][other] = graph[other][one] = {"weight": edge % 100}

distances = {0: 0}
reached = [0]
for node in reached:
    for neighbour, attributes in graph[node].items():
        if neighbour not in distances:
            distances[neighbour] = distances[node] + attributes["weight"]
            reached.append(neighbour)
print(len(reached), sum(distances.values()))
