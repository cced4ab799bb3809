"""fw.layers"""
