"""fw.stochastic"""
