"""Max-Cut with a proof of how good the cut is, on a file or on a random graph."""

import argparse

import torch

from torchrtr import sdp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("graph", nargs="?", help="a graph file; default: a random graph")
arguments = parser.parse_args()

torch.manual_seed(0)
graph = sdp.read_graph(arguments.graph) if arguments.graph else torch.rand(300, 300).triu(1) > 0.97
cut = sdp.max_cut(graph)
print(f"cut: {cut.value}")
print(f"no cut is above: {cut.relaxation.bound:.4f}")
