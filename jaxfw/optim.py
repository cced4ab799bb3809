"""fw.optim"""
