"""The compiled code that works through the scenarios, many at a time.

It interprets a model's expressions, so it compiles once and serves every model. Arrays have a
last axis of scenarios, the lanes, over which the inner loops become vector (SIMD) instructions.
"""
