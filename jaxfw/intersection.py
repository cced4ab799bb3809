"""fw.intersection"""
