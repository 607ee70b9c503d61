"""The equation language: text to expression trees and ordered statements. No text is ever run."""
