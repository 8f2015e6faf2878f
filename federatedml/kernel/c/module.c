#include "kernel.h"

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native"};

PyMODINIT_FUNC PyInit__native(void) {
    PyMethodDef *tables[] = {aes_methods,    dense_methods,  sparse_methods,  place_methods,
                             factor_methods, figure_methods, checksum_methods, noise_methods};
    PyObject *module = PyModule_Create(&definition);
    EACH(t, (size)(sizeof tables / sizeof *tables))
        if (module && PyModule_AddFunctions(module, tables[t])) Py_CLEAR(module);
    return module;
}
