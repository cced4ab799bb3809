"""fw.dc"""
