"""Change-point detection, clustering of segments, and prediction of their order.

These are steps 1, 2 and 3 of `ThreeStepSegmenter`. `pipeline.prepare_method`
preprocesses a series and chooses a `Method`. The method's `segment` does steps 1 and 2
and returns a `Labeller`, which can then label any series. `context_tree` does step 3.
"""
