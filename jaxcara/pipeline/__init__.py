"""The stages that every solver goes through.

    prepare          removes what cannot change the answer, and brings the rest near unit scale
    iterate          runs the method, which gives a rough answer
    polish           finds that answer's face, and the optimum on it
    certify          judges the polished answer, and alone says SUCCESS
    differentiate    attaches the derivative, by a linear solve on the face

Each has a file of its name here, except `iteration/iterate.py`, which methods call too.
"""
